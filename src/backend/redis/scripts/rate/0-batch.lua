-- The rate script is the files of this folder, joined in the order of their names. It makes the
-- same decisions as src/algorithm, which explains them. docs/redis.md has its keys and arguments.
--
-- Redis runs a script from the top on every call, and even defining a function takes time. So the
-- commonest request, a token bucket that has room now, is decided here, and the other files are
-- reached only if some request is left.

local floor, ceil, tonumber = math.floor, math.ceil, tonumber
local call, pack, unpack_struct = redis.call, struct.pack, struct.unpack
local KEYS, ARGV = KEYS, ARGV

local EXACT, SECOND = 9e15, 1e9
local MAX_NANOS, MAX_COUNT = 8.64e15, 999999999999999
local BUCKET, METER, METER_LENGTH = 1, '<Bddddddd', 57
local LONGEST_LIFE = 100 * 365 * 86400

-- A node's clock may differ from the others', so with one the counters are kept longer.
local slack, now_seconds, now_nanos = 60
if ARGV[1] == '' then
  local time = call('TIME')
  slack, now_seconds, now_nanos = 2, time[1] + 0, time[2] * 1000
else
  now_seconds, now_nanos = ARGV[1]:match('^(%d+) (%d+)$')
  now_seconds, now_nanos = now_seconds + 0, now_nanos + 0
end

-- MGET gives false for a sliding window's list, as for no key at all.
local values = call('MGET', unpack(KEYS))

-- `written` has what this call has stored under a key. `left` has what is still to be decided,
-- and `is_left` its keys, whose later requests have to wait their turn.
local replies, written, lives, left, is_left = {}, {}, {}, nil, nil
local last_key, last_reply = 0, 0

for index = 2, #ARGV do
  local text = ARGV[index]
  local keys, times, cost, tokens, per_token, burst =
    text:match('^(%d+) (%d+) take (%d+) %d+ [-q]n? bucket ([1-9]%d*) ([1-9]%d*) (%d+)')
  if keys then
    cost, tokens, per_token, burst = cost * times, tokens + 0, per_token + 0, burst + 0
    local common, rest = per_token, tokens
    while rest > 0 and common < EXACT do
      common, rest = rest, common % rest
    end
    local is_sound = cost > 0 and tokens <= MAX_COUNT and per_token <= MAX_NANOS and burst <= MAX_COUNT
    cost, tokens, per_token = is_sound and cost, tokens / common, per_token / common
  else
    keys, times = text:match('^(%d+) (%d+) ')
  end
  keys, times = tonumber(keys), tonumber(times)
  if not keys or last_key + 2 * keys > #KEYS then
    return redis.error_reply('ERR weir: cannot read request ' .. (index - 1))
  end

  for position = last_key + 1, last_key + 2 * keys, 2 do
    local key = KEYS[position]
    local value = written[key] or values[position]
    local whole, part = cost and not values[position + 1] and not (is_left and is_left[key]) and 0, 0
    if whole and value then
      whole = false
      if #value == METER_LENGTH then
        local tag, seconds, nanos, old_whole, old_part, old_tokens, old_per_token = unpack_struct(METER, value)
        local drained = ((now_seconds - seconds) * SECOND + (now_nanos - nanos)) * tokens
        local is_same = tag == BUCKET and old_tokens == tokens and old_per_token == per_token
        if is_same and drained >= 0 and drained < EXACT then
          local drained_part = drained % per_token
          whole, part = old_whole - (drained - drained_part) / per_token, old_part - drained_part
          if part < 0 then
            whole, part = whole - 1, part + per_token
          end
          if whole < 0 then
            whole, part = 0, 0
          end
        end
      end
    end
    whole = whole and whole + cost
    local is_charged = whole and (whole < burst or (whole == burst and part == 0))
    if is_charged then
      local life = ceil((whole * per_token + part) / tokens / SECOND) + slack
      -- Redis is slow to turn a Lua number into text.
      local life_text = lives[life] or ('%d'):format(life < LONGEST_LIFE and life or LONGEST_LIFE)
      local record = pack(METER, BUCKET, now_seconds, now_nanos, whole, part, tokens, per_token, 0)
      if value then
        call('SET', key, record, 'EX', life_text)
      else
        -- What looked like no key may be a sliding window's list.
        is_charged = call('SET', key, record, 'EX', life_text, 'NX')
      end
      written[key], lives[life] = is_charged and record, life_text
    end
    if not is_charged then
      left, is_left = left or {}, is_left or {}
      left[#left + 1], is_left[key] = { text = text, position = position, replied = last_reply }, true
    end
    for reply = last_reply + 1, last_reply + times do
      replies[reply] = 0
    end
    last_reply = last_reply + times
  end
  last_key = last_key + 2 * keys
end

if not left then
  return replies
end

