-- Reads or changes one stored quota or limit, and gives the value from before. It is the last
-- key; one before it only picks the shard.

local key, change, value = KEYS[#KEYS], ARGV[1], ARGV[2]
local before = redis.call('MGET', key)[1]
if change == 'set' or (change == 'set-if-absent' and not before) then
  redis.call('SET', key, value)
elseif change == 'clear' then
  redis.call('DEL', key)
end
return before
