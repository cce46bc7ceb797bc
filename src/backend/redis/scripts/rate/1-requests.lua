-- The requests. A gateway's are all read before anything is written.

-- Each code that some quota has, for which its algorithm's file then puts a step in `steps`.
local steps = { false, false, false, false, false, false, false }

-- False if the text is not a quota that this script knows.
local function read_quota(text)
  local DAY = 86400 * SECOND
  local name, count, period, first, second = text:match('^(%S+) (%d+) (%d+) ?(%d*) ?(%d*)$')
  if not name then
    return false
  end
  count, period, first, second = count + 0.0, period + 0.0, first ~= '' and first + 0.0, second ~= '' and second + 0.0
  local setting, code = false
  if name == 'bucket' then
    setting = first or count
    code = setting <= MAX_COUNT and (second or 0) <= MAX_COUNT and 1
  elseif name == 'warm-up' then
    code, setting = first and first >= 1 and first <= MAX_NANOS and 3, first
  elseif name == 'calendar' then
    code, setting = (first or 0) < period and 6, first or 0
  elseif name == 'month' then
    code, setting = second and first >= 1 and first <= 31 and second < 28 * DAY and period == 30 * DAY and 7, second
  else
    code = name == 'pay-later' and 2 or name == 'fixed' and 4 or name == 'sliding' and 5
  end
  if not (code and count <= MAX_COUNT and period >= 1 and period <= MAX_NANOS) then
    return false
  end
  local common, rest = period, count
  while rest > 0 do
    common, rest = rest, common % rest
  end
  steps[code] = true
  return {
    code = code, count = count, period = period, tokens = count / common, per_token = period / common,
    setting = setting, queue = name == 'bucket' and second, day = first,
  }
end

local width = is_packed and 3 or 2

-- Most of a batch is alike, so each argument is read once.
local requests, last_key, settles = {}, 0, false
for index = 2, #ARGV do
  local argument = ARGV[index]
  local request = requests[argument]
  if not request then
    local counters, times, operation, cost, longest_wait, flags, quota
    if is_packed then
      local code, count, period, tokens, per_token, setting, queue
      counters, times, cost, longest_wait, code, count, period, tokens, per_token, setting, queue, operation, flags =
        unpack_struct(PACKED, argument)
      steps[code] = true
      quota = {
        code = code, count = count, period = period, tokens = tokens, per_token = per_token,
        setting = setting >= 0 and setting, queue = queue >= 0 and queue,
      }
      if code == MONTH then
        quota.day, quota.queue = queue, false
      end
    else
      counters, times, operation, cost, longest_wait, flags, quota =
        argument:match('^(%d+) (%d+) (%a+) (%d+) (%d+) (%S+) (.*)$')
      quota = operation and (' take check overdraw refund peek reset probe '):find(' ' .. operation .. ' ')
        and read_quota(quota)
      if not quota then
        return redis.error_reply('ERR weir: cannot read request ' .. (index - 1))
      end
      counters, times, cost, longest_wait = counters + 0, times + 0, cost + 0.0, longest_wait + 0.0
    end
    request = {
      counters = counters, times = times, operation = operation, cost = cost, longest_wait = longest_wait,
      quota = quota,
    }
    if flags ~= '-' then
      local letters, group, receipt = flags:match('^([-dqnbwulsr]*)g?(%d*)(.*)$')
      request.wants_details, request.in_queue_only = letters:find('d'), letters:find('q')
      request.is_now_only, request.group, request.receipt = letters:find('n'), group ~= '' and group, receipt
      request.books_past_block, request.locks_out = letters:find('b'), letters:find('l')
      if is_packed and letters:find('[wusr]') then
        request.is_from_line, request.unbooks = letters:find('w'), letters:find('u')
        request.has_log_key = letters:find('s')
        request.remembered_for = letters:find('r') and math.floor(math.min(longest_wait / SECOND, 3600)) + 6
      end
    end
    requests[argument] = request
    settles = settles or not (operation == 'take' or operation == 'check' or operation == 'fetch')
  end
  last_key = last_key + request.counters * width
  if last_key > #KEYS then
    return redis.error_reply('ERR weir: too few keys for request ' .. (index - 1))
  end
end

-- The quotas that keys have of their own, by their text. A temporary one is the first entry in `:more`.
-- It stands in for the lasting one, with how long it has left after its text.
local TEMPORARY, quotas = 13
for position = 2, last_key, width do
  local text, entries = values[position], is_packed and values[position + 1]
  if entries and entries:byte() == TEMPORARY then
    local is_read, _, seconds, nanos, record = pcall(unpack_struct, '<BddBc0', entries)
    local left = is_read and (seconds - now_seconds) * SECOND + (nanos - now_nanos)
    if left and left > 0 then
      text, values[position] = record, ('%s|%.0f'):format(record, left)
    end
  end
  if text then
    local stored = values[position]
    quotas = quotas or {}
    quotas[stored] = quotas[stored] or read_quota(text)
  end
end

