-- The fixed window and the calendar window. `opens` counts from the ledger's time.

function makers.fixed()
  local TAG, FORMAT, NO_OFFSET = 4, '<Bdddddddd', -1
  local window = {}

  -- The start of the window that a request `later` nanoseconds from now would open.
  local function start_for(ledger, later)
    local period, offset = ledger.quota.period, ledger.quota.offset
    if not offset then
      return later
    end
    local seconds, nanos = time_after(ledger, later)
    local _, into_window = multiply_divide(seconds, SECOND, period)
    into_window = add_modulo(into_window, nanos % period, period)
    return later - add_modulo(into_window, (period - offset) % period, period)
  end

  local function resume(ledger, value)
    local quota = ledger.quota
    local _, at_seconds, at_nanos, seconds, nanos, period, offset, used, used_before = unpack_struct(FORMAT, value)
    -- Within an open window, a clock that steps back changes no count.
    if seconds < at_seconds or (seconds == at_seconds and nanos < at_nanos) then
      at_seconds, at_nanos = seconds, nanos
    end
    catch_up(ledger, at_seconds, at_nanos)
    local opens = nanos_until(ledger, seconds, nanos)
    if used == 0 or opens + period <= 0 then
      return
    end
    ledger.was_converted = period ~= quota.period or offset ~= (quota.offset or NO_OFFSET)
    if ledger.was_converted and quota.offset then
      opens = start_for(ledger, max(opens, 0))
    end
    if opens + quota.period > 0 then
      ledger.opens, ledger.used, ledger.used_before = opens, used, used_before
    end
  end

  function window.open(quota, _, value, seconds, nanos)
    local ledger = { quota = quota, seconds = seconds, nanos = nanos, lag = 0, used = 0, used_before = 0 }
    if value then
      resume(ledger, value)
    end
    ledger.opens = ledger.opens or start_for(ledger, 0)
    return ledger
  end

  function window.least_wait(quota, cost)
    return cost <= quota.count and 0
  end

  local function opens_for(ledger, cost)
    local fits = ledger.used + cost <= ledger.quota.count
    return fits and ledger.opens or ledger.opens + ledger.quota.period
  end

  function window.wait(ledger, cost)
    return max(0, opens_for(ledger, cost))
  end

  function window.has_room_to_wait()
    return true
  end

  function window.receipt(ledger, cost)
    local seconds, nanos = time_after(ledger, opens_for(ledger, cost))
    return { seconds, nanos, 0, 0, 0 }
  end

  function window.overdraw(ledger, cost)
    ledger.used, ledger.is_changed = min(ledger.used + cost, MAX_OWED), true
  end

  function window.charge(ledger, cost)
    local opens = opens_for(ledger, cost)
    if opens ~= ledger.opens then
      ledger.opens, ledger.used, ledger.used_before = opens, 0, ledger.used
    end
    window.overdraw(ledger, cost)
  end

  function window.refund(ledger, cost, receipt)
    if ledger.opens ~= nanos_until(ledger, receipt[1], receipt[2]) or ledger.used == 0 then
      return
    end
    ledger.used, ledger.is_changed = max(0, ledger.used - cost), true
    if ledger.used == 0 and ledger.opens > 0 then
      ledger.opens = ledger.opens - ledger.quota.period
      ledger.used, ledger.used_before = ledger.used_before, ledger.quota.count
    end
  end

  function window.remaining(ledger)
    return ledger.opens <= 0 and max(0, ledger.quota.count - ledger.used) or 0
  end

  function window.reset_after(ledger)
    return ledger.used == 0 and 0 or max(0, ledger.opens + ledger.quota.period)
  end

  function window.encode(ledger)
    local seconds, nanos = time_after(ledger, ledger.opens)
    local period, offset = ledger.quota.period, ledger.quota.offset or NO_OFFSET
    return pack(FORMAT, TAG, ledger.seconds, ledger.nanos, seconds, nanos, period, offset, ledger.used,
      ledger.used_before), window.reset_after(ledger)
  end

  return window
end

makers.calendar = makers.fixed

