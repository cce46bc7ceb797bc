-- Reads or changes one stored quota or limit, and gives the lasting value from before. For a limiter's
-- own value there is one key. A single key has three: its counter, which only picks the shard, its
-- lasting value, and its `:more`, where a temporary value is the first entry.

local call, operation, value = redis.call, ARGV[1], ARGV[2]
local key, more_key = KEYS[2] or KEYS[1], KEYS[3]
local before, entries = unpack(call('MGET', key, more_key or key))
if operation == 'set' or (operation == 'set-if-absent' and not before) then
  call('SET', key, value)
elseif operation == 'clear' then
  call('DEL', key)
end

local TEMPORARY, ENTRY, SECOND = 13, '<BddBc0', 1e9
local has_temporary = more_key and entries and entries:byte() == TEMPORARY
if operation == 'read' or operation == 'set-if-absent' or not (has_temporary or operation == 'set-temporary') then
  return before
end

local now_seconds, now_nanos = ARGV[3]:match('^(%d+) (%d+)$')
local slack = now_seconds and 60 or 2
if not now_seconds then
  local time = call('TIME')
  now_seconds, now_nanos = time[1], time[2] * 1000
end

local others, longest, start = '', 0, 1
while entries and start <= #entries do
  local is_read, code, seconds, nanos, record, after = pcall(struct.unpack, ENTRY, entries, start)
  if not is_read then
    break
  end
  local left = (seconds - now_seconds) * SECOND + (nanos - now_nanos)
  if left > 0 and code ~= TEMPORARY then
    others, longest = others .. entries:sub(start, after - 1), math.max(longest, left)
  elseif left > 0 and operation == 'read-in-force' then
    return ('%s|%.0f'):format(record, left)
  end
  start = after
end
if operation == 'read-in-force' then
  return before
end

local lasts = ARGV[4] + 0.0
if lasts > 0 then
  local nanos = now_nanos + lasts
  local rest = nanos % SECOND
  others = struct.pack(ENTRY, TEMPORARY, now_seconds + (nanos - rest) / SECOND, rest, #value, value) .. others
  longest = math.max(longest, lasts)
end
if others == '' then
  call('DEL', more_key)
else
  call('SET', more_key, others, 'EX', ('%d'):format(math.min(math.ceil(longest / SECOND) + slack, 3e9)))
end
return before
