-- Takes one order. A script is atomic, so no node can die between the check and the write.
-- KEYS: the product's stock, and its set of buyers. ARGV: the opening stock, and the user's ID.
local stock, buyers = KEYS[1], KEYS[2]
-- A digest, so that an order takes the same memory however long the ID is.
local buyer = redis.sha1hex(ARGV[2])

redis.call('SET', stock, ARGV[1], 'NX')
if redis.call('SISMEMBER', buyers, buyer) == 1 then
  return 'repeated'
end
if tonumber(redis.call('GET', stock)) <= 0 then
  return 'sold out'
end
redis.call('DECR', stock)
redis.call('SADD', buyers, buyer)
return 'placed'
