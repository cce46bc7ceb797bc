-- The token bucket and the leaky bucket.

function makers.bucket()
  local bucket = make_meter(BUCKET)
  local time_to_drain = bucket.time_to_drain

  function bucket.least_wait(quota, cost)
    local queued = cost - quota.burst
    if queued <= 0 then
      return 0
    end
    return queued <= (quota.queue or 0) and time_to_drain(queued, 0, quota.tokens, quota.per_token)
  end

  function bucket.wait(ledger, cost)
    local quota = ledger.quota
    local excess = ledger.whole + cost - quota.burst
    if excess < 0 then
      return 0
    end
    return time_to_drain(excess, ledger.part, quota.tokens, quota.per_token)
  end

  function bucket.has_room_to_wait(ledger, cost)
    local quota = ledger.quota
    if not quota.queue then
      return bucket.can_owe(ledger, cost)
    end
    return not bucket.exceeds(ledger.whole + cost, ledger.part, quota.burst + quota.queue, 0)
  end

  function bucket.refund(ledger, cost, receipt)
    bucket.take_back(ledger, cost, receipt, ledger.quota.burst, 0)
  end

  function bucket.remaining(ledger)
    return max(0, ledger.quota.burst - ledger.whole - min(ledger.part, 1))
  end

  return bucket
end

