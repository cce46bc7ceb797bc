-- The step that every operation goes through, and the loop over the requests that are left.

local GO, NOT_YET, NEVER = 0, 1, 2
local NO_RECEIPT = { 0, 0, 0, 0, 0 }

local function from_now(ledger, wait)
  return wait == 0 and 0 or min(wait + ledger.lag, MAX_NANOS)
end

-- Gives the verdict, the wait, and a receipt where one is wanted.
local function decide(algorithm, ledger, request, operation, wants_details)
  local quota, cost, longest = ledger.quota, request.cost, request.longest_wait
  if request.in_queue_only and (quota.queue or 0) == 0 then
    longest = 0
  end
  local least = cost <= MAX_COUNT and algorithm.least_wait(quota, cost)
  if not least or least > longest then
    return NEVER, 0
  end
  local wait = algorithm.wait(ledger, cost)
  local reported = wait == 0 and 0 or from_now(ledger, wait)
  if wait > 0 and (reported > longest or not algorithm.has_room_to_wait(ledger, cost)) then
    ledger.is_changed = ledger.is_changed or ledger.was_converted
    return NOT_YET, reported
  elseif operation == 'check' or (wait > 0 and request.is_now_only) then
    return GO, reported
  end
  local receipt = (wants_details or wait > 0) and algorithm.receipt(ledger, cost, wait)
  algorithm.charge(ledger, cost, wait)
  return GO, reported, receipt
end

local function step(algorithm, ledger, request, operation, stored)
  local wants_details = request.wants_details or stored
  local verdict, wait, receipt = GO, 0, nil
  if request.cost > 0 then
    if operation == 'take' or operation == 'check' then
      verdict, wait, receipt = decide(algorithm, ledger, request, operation, wants_details)
    elseif operation == 'overdraw' then
      (algorithm.overdraw or algorithm.charge)(ledger, min(request.cost, MAX_COUNT), 0)
    elseif operation == 'refund' and not ledger.was_converted and request.issuer == ledger.quota.name
      and request.receipt[6] == ledger.quota.tokens and request.receipt[7] == ledger.quota.per_token then
      algorithm.refund(ledger, request.cost, request.receipt)
    end
  end
  if verdict == GO and wait == 0 and not wants_details then
    return 0
  end
  receipt = receipt or NO_RECEIPT
  return {
    verdict, wait, algorithm.remaining(ledger), from_now(ledger, algorithm.wait(ledger, 1)),
    from_now(ledger, algorithm.reset_after(ledger)), stored or '',
    receipt[1], receipt[2], receipt[3], receipt[4], receipt[5],
  }
end

-- Says whether the last of its requests is one to charge.
local function run(job, request, operation)
  local key, value, stored = KEYS[job.position], values[job.position], values[job.position + 1]
  local quota = request.quota
  if written[key] ~= nil then
    value = written[key]
  end
  if operation == 'refund' then
    -- A key of its own marks each refund as made, since a client library may send it twice.
    last_key = last_key + 1
    request = call('SET', KEYS[last_key], '', 'NX', 'EX', 5) and request or { cost = 0, times = 1 }
  elseif operation == 'reset' then
    call('DEL', key)
    value, written[key] = false, false
  elseif operation == 'probe' then
    -- A write, because a replica or a full server still answers reads.
    call('SET', key, '', 'NX', 'EX', 1)
  end
  if stored then
    stored, quota = quota_from(stored) and stored, quota_from(stored) or quota
  end

  local algorithm, record, others = quota.algorithm, read_counter(key, value, quota.name)
  local ledger = quota.count > 0 and algorithm.open(quota, key, record, now_seconds, now_nanos)
  for reply = job.replied + 1, job.replied + request.times do
    replies[reply] = ledger and step(algorithm, ledger, request, operation, stored)
      or { NEVER, 0, 0, 0, 0, stored or '', 0, 0, 0, 0, 0 }
  end

  if ledger and ledger.is_changed then
    write_counter(key, algorithm, ledger, others)
  end
  local reply = replies[job.replied + request.times]
  return reply == 0 or (reply and reply[1] == GO and (reply[2] == 0 or not request.is_now_only))
end

for _, job in ipairs(left) do
  job.request = request_from(job.text)
  if not job.request then
    return redis.error_reply('ERR weir: cannot read the request for key ' .. job.position)
  end
end

-- Requests in a row with one group are all or nothing: they are looked at before any is charged.
local first = 1
while left[first] do
  local group, last, all_go = left[first].request.group, first, true
  while group and left[last + 1] and left[last + 1].request.group == group do
    last = last + 1
  end
  for index = first, group and last or 0 do
    all_go = run(left[index], left[index].request, 'check') and all_go
  end
  for index = first, all_go and last or 0 do
    run(left[index], left[index].request, left[index].request.operation)
  end
  first = last + 1
end

return replies
