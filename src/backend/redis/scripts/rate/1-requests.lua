-- The time, what the keys hold, and the requests. All are read before anything is written.

local call, pack, unpack_struct, KEYS, ARGV = redis.call, struct.pack, struct.unpack, KEYS, ARGV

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

-- Each code that some quota has, for which its algorithm's file then puts a step in `steps`.
local BUCKET, PAY_LATER, WARM_UP, FIXED, SLIDING, CALENDAR = 1, 2, 3, 4, 5, 6
local steps = { false, false, false, false, false, false }

-- False if the text is not a quota that this script knows.
local function read_quota(text)
  local name, count, period, first, second = text:match('^(%S+) (%d+) (%d+) ?(%d*) ?(%d*)$')
  if not name then
    return false
  end
  count, period, first, second = count + 0, period + 0, first ~= '' and first + 0, second ~= '' and second + 0
  local setting, code = false
  if name == 'bucket' then
    setting = first or count
    code = setting <= MAX_COUNT and (second or 0) <= MAX_COUNT and 1
  elseif name == 'warm-up' then
    code, setting = first and first >= 1 and first <= MAX_NANOS and 3, first
  elseif name == 'calendar' then
    code, setting = (first or 0) < period and 6, first or 0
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
    code = code, name = name, count = count, period = period, tokens = count / common, per_token = period / common,
    setting = setting, queue = name == 'bucket' and second,
  }
end

-- Most of a batch has one text, so each is read once.
local quotas, requests, last_key, settles = {}, {}, 0, false
for index = 2, #ARGV do
  local text = ARGV[index]
  local request = requests[text]
  if not request then
    local counters, times, operation, cost, longest_wait, d, q, later_d, n, m, p, group, receipt, quota =
      text:match('^(%d+) (%d+) (%a+) (%d+) (%d+) %-?(d?)(q?)(d?)(n?)(m?)(p?)g?(%d*)(%S*) (.*)$')
    local is_request = operation == 'take' or operation == 'check'
    local is_known = is_request or operation == 'overdraw' or operation == 'refund' or operation == 'fill'
      or operation == 'peek' or operation == 'reset' or operation == 'probe'
    quota = is_known and read_quota(quota)
    if not quota then
      return redis.error_reply('ERR weir: cannot read request ' .. (index - 1))
    end
    request = {
      counters = counters + 0, width = m == '' and 2 or 3, times = times + 0, operation = operation, cost = cost + 0,
      longest_wait = longest_wait, wants_details = d ~= '' or later_d ~= '', in_queue_only = q ~= '',
      is_now_only = n ~= '', is_packed = p ~= '', group = group ~= '' and group, receipt = receipt, quota = quota,
    }
    requests[text], settles = request, settles or not is_request
  end
  local first_key = last_key + 1
  last_key = last_key + request.counters * request.width
  if last_key > #KEYS then
    return redis.error_reply('ERR weir: too few keys for request ' .. (index - 1))
  end
  for position = first_key + 1, last_key, request.width do
    local stored = values[position]
    if stored and quotas[stored] == nil then
      quotas[stored] = read_quota(stored)
    end
  end
end

