-- A counter holds a record for each algorithm whose count still matters, so that a request under
-- one never wipes out another's. It is those records in a row, and nearly always just one. With a
-- sliding window among them it is a list, and the row is its first element.

local WINDOW, LOG = 4, 5
local RECORD_LENGTHS = { METER_LENGTH, METER_LENGTH, METER_LENGTH, 65, 33 }
local RECORD_NAMES = { 'bucket', 'pay-later', 'warm-up', 'fixed', 'sliding' }

local function algorithm_of(record)
  local tag = record:byte()
  local has_offset = tag == WINDOW and unpack_struct('<d', record, 42) >= 0
  return has_offset and 'calendar' or RECORD_NAMES[tag]
end

-- The record of the algorithm `name`, and the others. What cannot be read is a new key.
local function read_counter(key, value, name)
  local row = value or redis.pcall('LINDEX', key, 0)
  local own, others, start = false, nil, 1
  while type(row) == 'string' and start <= #row do
    local length = RECORD_LENGTHS[row:byte(start)]
    local record = length and row:sub(start, start + length - 1)
    if not record or #record < length or (record:byte() == LOG) ~= (start == 1 and not value) then
      return false
    elseif algorithm_of(record) == name then
      own = record
    else
      others = others or {}
      others[#others + 1] = record
    end
    start = start + length
  end
  return own, others
end

local function record_matters_for(key, record)
  local tag, now = record:byte(), { seconds = now_seconds, nanos = now_nanos }
  if tag == LOG then
    local last, period = call('LINDEX', key, -1), unpack_struct('<d', record, 18)
    return #last == 24 and nanos_until(now, unpack_struct('<dd', last)) + period or 0
  elseif tag == WINDOW then
    local seconds, nanos, period, _, used = unpack_struct('<ddddd', record, 18)
    return used > 0 and nanos_until(now, seconds, nanos) + period or 0
  end
  local _, seconds, nanos, whole, part, tokens, per_token, warmth = unpack_struct(METER, record)
  return nanos_until(now, seconds, nanos) + make_meter(tag).time_to_drain(whole, part, tokens, per_token) + warmth
end

local function write_counter(key, algorithm, ledger, others)
  local row, longest = '', 0
  for index = 1, others and #others or 0 do
    local matters_for = record_matters_for(key, others[index])
    if matters_for > 0 then
      row, longest = row .. others[index], max(longest, matters_for)
    end
  end
  local record, matters_for = algorithm.encode(ledger, row)
  local life = min(ceil(max(matters_for + ledger.lag, longest) / SECOND) + slack, LONGEST_LIFE)
  lives[life], written[key] = lives[life] or ('%d'):format(life), false
  if record and row:byte() ~= LOG then
    written[key] = row .. record
    call('SET', key, written[key], 'EX', lives[life])
    return
  elseif record then
    call('LSET', key, 0, row .. record)
  end
  call('EXPIRE', key, lives[life])
end

