-- Says for each set of buyers in KEYS whether it has the user whose ID is ARGV[1], as order.lua stores it.
local buyer, found = redis.sha1hex(ARGV[1]), {}
for at, buyers in ipairs(KEYS) do
  found[at] = redis.call('SISMEMBER', buyers, buyer)
end
return found
