-- The sliding window. The counter is a list: a header, then the grants. Only the grants that a
-- decision looks at are read, and their turns count from the ledger's time.

function makers.sliding()
  local TAG, HEADER, GRANT = 5, '<Bdddd', '<ddd'
  local MAX_GRANTS, REFUND_REACH, WRAP = 1000000, 4096, 2 ^ 52
  local sliding = {}

  local function grant_at(ledger, index)
    local grant = ledger.grants[index]
    if not grant then
      local from_nearer_end = index * 2 > ledger.stored and index - ledger.stored - 1 or index
      local seconds, nanos, total = unpack_struct(GRANT, call('LINDEX', ledger.key, from_nearer_end))
      grant = { turn = nanos_until(ledger, seconds, nanos), total = total }
      ledger.grants[index] = grant
    end
    return grant
  end

  local function total_at(ledger, index)
    return index == 0 and ledger.base or grant_at(ledger, index).total
  end

  -- The first index from `start` on at which `reached` holds, by a stride that doubles.
  local function search(ledger, start, reached)
    local low, high, stride = start, start, 1
    while high <= ledger.length and not reached(grant_at(ledger, high)) do
      low, high, stride = high + 1, min(high + stride, ledger.length + 1), stride * 2
    end
    while low < high do
      local middle = floor((low + high) / 2)
      if reached(grant_at(ledger, middle)) then
        high = middle
      else
        low = middle + 1
      end
    end
    return low
  end

  local function used(ledger)
    return (total_at(ledger, ledger.length) - total_at(ledger, ledger.expired)) % WRAP
  end

  local function last_turn(ledger)
    return ledger.length > ledger.expired and grant_at(ledger, ledger.length).turn
  end

  local function rewrite_from(ledger, index)
    ledger.rewrite_from, ledger.is_changed = min(ledger.rewrite_from, index), true
  end

  function sliding.open(quota, key, header, seconds, nanos)
    local ledger = {
      quota = quota, key = key, seconds = seconds, nanos = nanos, lag = 0,
      grants = {}, base = 0, stored = 0, length = 0, expired = 0, rewrite_from = 1,
    }
    if not header then
      return ledger
    end
    local _, at_seconds, at_nanos, period, base = unpack_struct(HEADER, header)
    catch_up(ledger, at_seconds, at_nanos)
    local stored, counts_for = call('LLEN', key) - 1, min(period, quota.period)
    ledger.base, ledger.stored, ledger.length, ledger.rewrite_from = base, stored, stored, stored + 1
    ledger.expired = search(ledger, 1, function(grant) return grant.turn + counts_for > 0 end) - 1
    ledger.was_converted = ledger.expired < stored and period ~= quota.period
    return ledger
  end

  function sliding.least_wait(quota, cost)
    return cost <= quota.count and 0
  end

  function sliding.wait(ledger, cost)
    local turn = max(0, last_turn(ledger) or 0)
    local excess = used(ledger) + cost - ledger.quota.count
    if excess <= 0 then
      return turn
    end
    local base = total_at(ledger, ledger.expired)
    local index = search(ledger, ledger.expired + 1, function(grant) return (grant.total - base) % WRAP >= excess end)
    return max(turn, grant_at(ledger, index).turn + ledger.quota.period)
  end

  function sliding.has_room_to_wait(ledger, cost)
    return used(ledger) + cost <= MAX_OWED
  end

  function sliding.receipt(ledger, _, wait)
    local seconds, nanos = time_after(ledger, wait)
    return { seconds, nanos, 0, 0, 0 }
  end

  function sliding.charge(ledger, cost, wait)
    local last = last_turn(ledger)
    local turn = max(wait, last or 0)
    local total = (total_at(ledger, ledger.length) + min(cost, MAX_OWED - used(ledger))) % WRAP
    if last ~= turn and ledger.length - ledger.expired < MAX_GRANTS then
      ledger.length = ledger.length + 1
    end
    ledger.grants[ledger.length] = { turn = turn, total = total }
    rewrite_from(ledger, ledger.length)
  end

  function sliding.refund(ledger, cost, receipt)
    local turn, last = nanos_until(ledger, receipt[1], receipt[2]), last_turn(ledger)
    if not last or last > max(turn, 0) then
      return
    end
    local index, earliest = ledger.length, max(ledger.expired + 1, ledger.length - REFUND_REACH)
    if last > turn then
      index = search(ledger, earliest, function(grant) return grant.turn >= turn end)
    end
    if grant_at(ledger, index).turn ~= turn then
      return
    end
    local granted = (total_at(ledger, index) - total_at(ledger, index - 1)) % WRAP
    local is_removed = granted <= cost and 1 or 0
    for later = index + is_removed, ledger.length do
      local grant = grant_at(ledger, later)
      grant.total = (grant.total - min(cost, granted)) % WRAP
      ledger.grants[later - is_removed] = grant
    end
    ledger.length = ledger.length - is_removed
    rewrite_from(ledger, index)
  end

  function sliding.remaining(ledger)
    return (last_turn(ledger) or 0) <= 0 and max(0, ledger.quota.count - used(ledger)) or 0
  end

  function sliding.reset_after(ledger)
    local last = last_turn(ledger)
    return last and last + ledger.quota.period or 0
  end

  -- Writes the list itself, with the records of other algorithms after the header, so it gives no
  -- record to write.
  function sliding.encode(ledger, other_records)
    local key, matters_for = ledger.key, sliding.reset_after(ledger)
    local base = total_at(ledger, ledger.expired)
    local header = pack(HEADER, TAG, ledger.seconds, ledger.nanos, ledger.quota.period, base) .. other_records
    if ledger.expired == ledger.stored then
      -- First a write that Redis refuses when it is out of memory; after a DEL it no longer would.
      call('SET', key, '', 'NX')
      call('DEL', key)
      call('RPUSH', key, header)
    else
      call('LSET', key, ledger.expired, header)
      if ledger.expired > 0 or ledger.rewrite_from <= ledger.stored then
        call('LTRIM', key, ledger.expired, ledger.rewrite_from - 1)
      end
    end
    local grants = {}
    for index = ledger.rewrite_from, ledger.length do
      local grant = ledger.grants[index]
      local seconds, nanos = time_after(ledger, grant.turn)
      grants[#grants + 1] = pack(GRANT, seconds, nanos, grant.total)
      -- Lua's stack holds only so many arguments.
      if #grants == 1000 or index == ledger.length then
        call('RPUSH', key, unpack(grants))
        grants = {}
      end
    end
    return false, matters_for
  end

  return sliding
end

