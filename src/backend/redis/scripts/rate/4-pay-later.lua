-- Guava's bursty limiter.

makers['pay-later'] = function()
  local pay_later = make_meter(2)
  pay_later.has_room_to_wait = pay_later.can_owe

  local function savings(quota)
    return multiply_divide(SECOND, quota.tokens, quota.per_token)
  end

  function pay_later.least_wait()
    return 0
  end

  function pay_later.wait(ledger)
    local quota = ledger.quota
    local whole, part = savings(quota)
    whole, part = pay_later.subtract(ledger.whole, ledger.part, whole, part, quota.per_token)
    return pay_later.time_to_drain(whole, part, quota.tokens, quota.per_token)
  end

  function pay_later.refund(ledger, cost, receipt)
    pay_later.take_back(ledger, cost, receipt, savings(ledger.quota))
  end

  function pay_later.remaining(ledger)
    local whole, part = savings(ledger.quota)
    if pay_later.exceeds(ledger.whole, ledger.part, whole, part) then
      return 0
    end
    return pay_later.subtract(whole, part, ledger.whole, ledger.part, ledger.quota.per_token) + 1
  end

  return pay_later
end

