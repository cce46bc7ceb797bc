-- A fair semaphore over all nodes. docs/redis-format.md has its keys, arguments and replies.
--
-- As in the local one, a freed slot is not handed over: the waiter whose turn it is gets woken, and
-- enters by itself. Every operation names its lease, so doing one twice changes nothing.

local call = redis.call
local HELD, QUEUED, FULL, CLOSED = 0, 1, 2, 3
local TEMPORARY = 13

-- A waiter asks again well within this, so one that is silent for longer is dead.
local WAITER_LIFE = 3000

local seconds, nanos = ARGV[1]:match('^(%d+) (%d+)$')
local slack = seconds and 60000 or 2000
if not seconds then
  local time = call('TIME')
  seconds, nanos = time[1], time[2] * 1000
end
local now = seconds * 1000 + math.floor(nanos / 1e6)
local channel_prefix = ARGV[2]

-- Out of memory, Redis refuses a write that may need more only while it is the script's first. This
-- one changes nothing. After it the script's removals come first, so slots are still freed and renewed.
local refusal = redis.pcall('ZADD', KEYS[1], 'XX', 0, '')
local is_out_of_memory = type(refusal) == 'table' and refusal.err and refusal.err:find('OOM')

-- Says whether anybody's time had run out.
local function drop_dead(keys)
  local dropped = call('ZREMRANGEBYSCORE', keys.holders, '-inf', now)
  for _, id in ipairs(call('ZRANGEBYSCORE', keys.expiries, '-inf', now, 'LIMIT', 0, 1000)) do
    call('ZREM', keys.expiries, id)
    dropped = dropped + call('ZREM', keys.queue, id)
  end
  return dropped > 0
end

local function leave_queue(keys, id)
  if call('ZREM', keys.queue, id) == 1 then
    call('ZREM', keys.expiries, id)
  end
end

-- One slot or place that is given up makes only one more waiter due: the last of them.
local function wake(keys, limit, all_that_are_due)
  local free = math.min(limit - call('ZCARD', keys.holders), 1e9)
  if free > 0 then
    for _, id in ipairs(call('ZRANGE', keys.queue, all_that_are_due and 0 or free - 1, free - 1)) do
      -- An ACL may forbid the channel. Waiters then find out by asking.
      redis.pcall('PUBLISH', channel_prefix .. id:match('^[^-]*'), id)
    end
  end
end

local function is_abandoned(keys, id)
  return call('ZSCORE', keys.expiries, 'abandoned ' .. id)
end

-- Gives the standing, and how many waiters are ahead.
local function enter(keys, id, limit, max_waiters, lease)
  if call('ZSCORE', keys.holders, id) then
    return HELD, 0
  elseif is_abandoned(keys, id) then
    return FULL, 0
  elseif limit == 0 then
    leave_queue(keys, id)
    return CLOSED, 0
  end
  local place = call('ZRANK', keys.queue, id)
  local ahead = place or call('ZCARD', keys.queue)
  if call('ZCARD', keys.holders) + ahead < limit then
    call('ZADD', keys.holders, now + lease, id)
    leave_queue(keys, id)
    return HELD, 0
  elseif not place then
    if ahead >= max_waiters then
      return FULL, 0
    end
    local last = call('ZRANGE', keys.queue, -1, -1, 'WITHSCORES')[2]
    call('ZADD', keys.queue, (last or 0) + 1, id)
  end
  call('ZADD', keys.expiries, now + WAITER_LIFE, id)
  return QUEUED, ahead
end

-- Keeps the keys until just after the last time in `times`.
local function keep(times, ...)
  local last = call('ZRANGE', times, -1, -1, 'WITHSCORES')[2]
  for _, key in ipairs(last and { times, ... } or {}) do
    call('PEXPIRE', key, math.max(last - now, 0) + slack)
  end
end

-- The key's temporary limit, and how many milliseconds that has left.
local function temporary_limit(entries)
  if entries and entries:byte() == TEMPORARY then
    local is_read, _, end_seconds, end_nanos, limit = pcall(struct.unpack, '<BddBc0', entries)
    local left = is_read and (end_seconds - seconds) * 1e9 + (end_nanos - nanos)
    if left and left > 0 then
      return limit, math.ceil(left / 1e6)
    end
  end
end

local function run(keys, text)
  local operation, id, limit, max_waiters, lease = text:match('^(%a+) (%S+) (%d+) (%d+) (%d+)$')
  if operation == 'count' then
    return call('ZCARD', keys.holders) - #call('ZRANGEBYSCORE', keys.holders, '-inf', now)
  end
  local stored, last_limit, entries = unpack(call('MGET', keys.limit, keys.last_limit, keys.more or keys.limit))
  local temporary, temporary_for = temporary_limit(keys.more and entries)
  stored = temporary or stored
  stored, last_limit = stored and tonumber(stored:match('^%d+$')), tonumber(last_limit)
  -- A holder's idea of the limit may be old; the waiters keep theirs fresh.
  limit = stored or (operation ~= 'enter' and last_limit) or tonumber(limit)
  local is_reshuffled = drop_dead(keys) or limit ~= last_limit
  local standing, ahead, is_freed = FULL, 0, false
  if operation == 'enter' and is_out_of_memory then
    return refusal
  elseif operation == 'enter' then
    standing, ahead = enter(keys, id, limit, tonumber(max_waiters), lease)
  elseif operation == 'renew' then
    -- Also if Redis has lost the lease: the work that it stands for goes on.
    standing = HELD
    if not is_abandoned(keys, id) then
      call('ZADD', keys.holders, now + lease, id)
    end
  else
    call('ZREM', keys.holders, id)
    leave_queue(keys, id)
    is_freed = true
    if operation == 'abandon' then
      -- An `enter` that was never answered may still be on its way.
      call('ZADD', keys.expiries, now + lease, 'abandoned ' .. id)
    end
  end
  if call('EXISTS', keys.queue) == 1 then
    call('SET', keys.last_limit, limit)
    if is_freed or is_reshuffled then
      wake(keys, limit, is_reshuffled)
    end
  elseif last_limit then
    call('DEL', keys.last_limit)
  end
  keep(keys.holders)
  keep(keys.expiries, keys.queue, keys.last_limit)
  return { standing, ahead, stored and math.min(stored, 1e15) or nil, stored and temporary_for or nil }
end

local replies, requests = {}, #ARGV - 2
for index = 1, requests do
  local holders, queue, expiries, last_limit, limit = unpack(KEYS, 5 * index - 4, 5 * index)
  local keys = { holders = holders, queue = queue, expiries = expiries, last_limit = last_limit, limit = limit }
  keys.more = KEYS[5 * requests + index]
  replies[index] = run(keys, ARGV[index + 2])
end
return replies
