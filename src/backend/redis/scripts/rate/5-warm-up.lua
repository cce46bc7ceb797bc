-- Guava's warming-up limiter.

makers['warm-up'] = function()
  local warm_up = make_meter(3)
  warm_up.wait, warm_up.has_room_to_wait = warm_up.reset_after, warm_up.can_owe

  local function unpaid(warmth, period)
    local cold = max(0, period - 2 * warmth)
    return floor(multiply_divide(cold, cold, period) / 2)
  end

  -- The debt and the warmth after a charge.
  local function charged(quota, whole, part, warmth, cost)
    local tokens, per_token, period = quota.tokens, quota.per_token, quota.warm_up
    local warmer = min(warmth + warm_up.time_to_drain(cost, 0, tokens, per_token), period)
    local surcharge = unpaid(warmth, period) - unpaid(warmer, period)
    local extra_whole, extra_part = multiply_divide(surcharge, tokens, per_token)
    whole, part = warm_up.add(whole, part, cost + extra_whole, extra_part, per_token)
    return whole, part, warmer
  end

  function warm_up.least_wait()
    return 0
  end

  function warm_up.charge(ledger, cost)
    ledger.whole, ledger.part, ledger.warmth = charged(ledger.quota, ledger.whole, ledger.part, ledger.warmth, cost)
    ledger.is_changed = true
  end

  function warm_up.refund(ledger, cost, receipt)
    local tokens, per_token = ledger.quota.tokens, ledger.quota.per_token
    local elapsed = -nanos_until(ledger, receipt[1], receipt[2])
    local whole, part = charged(ledger.quota, receipt[3], receipt[4], receipt[5], cost)
    whole, part = warm_up.drain(whole, part, elapsed, tokens, per_token)
    if whole + part > 0 and whole == ledger.whole and part == ledger.part then
      ledger.whole, ledger.part = warm_up.drain(receipt[3], receipt[4], elapsed, tokens, per_token)
      ledger.warmth = warm_up.cool(receipt[5], receipt[3], receipt[4], elapsed, tokens, per_token)
      ledger.is_changed = true
    end
  end

  function warm_up.remaining(ledger)
    return ledger.whole + ledger.part == 0 and 1 or 0
  end

  return warm_up
end

