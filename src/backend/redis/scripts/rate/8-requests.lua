-- Quotas and requests from their text. Most of a batch has one text, so each is read once.

local algorithms, quotas, requests = {}, {}, {}

local function is_within(number, least, most)
  return number and number >= least and number <= most
end

-- False if the text is not a quota that this script knows.
local function read_quota(text)
  local name, count, period, first, second = text:match('^(%S+) (%d+) (%d+) ?(%d*) ?(%d*)$')
  count, period, first, second = tonumber(count), tonumber(period), tonumber(first), tonumber(second)
  if not (makers[name] and count <= MAX_COUNT and is_within(period, 1, MAX_NANOS)) then
    return false
  end
  local common, rest = period, count
  while rest > 0 do
    common, rest = rest, fmod(common, rest)
  end
  algorithms[name] = algorithms[name] or makers[name]()
  local quota = {
    name = name, algorithm = algorithms[name], count = count, period = period,
    tokens = count / common, per_token = period / common,
  }
  if name == 'bucket' then
    quota.burst, quota.queue = first or count, second
    return quota.burst <= MAX_COUNT and (second or 0) <= MAX_COUNT and quota
  elseif name == 'warm-up' then
    quota.warm_up = first
    return is_within(first, 1, MAX_NANOS) and quota
  elseif name == 'calendar' then
    quota.offset = first or 0
    return quota.offset < period and quota
  end
  return quota
end

local function quota_from(text)
  if quotas[text] == nil then
    quotas[text] = read_quota(text)
  end
  return quotas[text]
end

local OPERATIONS = {
  take = true, check = true, overdraw = true, refund = true, peek = true, reset = true, probe = true,
}

local function request_from(text)
  if requests[text] then
    return requests[text]
  end
  local times, operation, cost, longest_wait, flags, quota =
    text:match('^%d+ (%d+) (%a+) (%d+) (%d+) (%S+) (.*)$')
  quota = quota and quota_from(quota)
  if not (quota and OPERATIONS[operation]) then
    return nil
  end
  local request = {
    operation = operation, quota = quota, cost = tonumber(cost), times = tonumber(times),
    longest_wait = min(tonumber(longest_wait), MAX_NANOS - 1),
    wants_details = flags:find('^q?d'), in_queue_only = flags:find('^d?q'), receipt = {},
    is_now_only = flags:find('^[-dq]*n'), group = flags:match('^[-dqn]*g(%d+)'),
  }
  if operation == 'refund' then
    request.issuer = flags:match('[^,]*$')
    for number in flags:gmatch('%d+') do
      request.receipt[#request.receipt + 1] = tonumber(number)
    end
  end
  requests[text] = request
  return request
end

