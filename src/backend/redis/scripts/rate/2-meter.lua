-- A debt that drains at a steady rate: the bucket, pay-later and warm-up.

local function make_meter(tag)
  local meter = {}

  local function exceeds(whole, part, other_whole, other_part)
    return whole > other_whole or (whole == other_whole and part > other_part)
  end

  -- Never below zero.
  local function subtract(whole, part, other_whole, other_part, per_token)
    if not exceeds(whole, part, other_whole, other_part) then
      return 0, 0
    elseif part < other_part then
      return whole - other_whole - 1, per_token - (other_part - part)
    end
    return whole - other_whole, part - other_part
  end

  local function add(whole, part, other_whole, other_part, per_token)
    local sum, carry = add_modulo(part, other_part, per_token)
    whole = whole + other_whole + carry
    if whole >= MAX_OWED then
      return MAX_OWED, 0
    end
    return whole, sum
  end

  local function drain(whole, part, elapsed, tokens, per_token)
    local drained_whole, drained_part = multiply_divide(max(elapsed, 0), tokens, per_token)
    return subtract(whole, part, drained_whole, drained_part, per_token)
  end

  -- Rounded up.
  local function time_to_drain(whole, part, tokens, per_token)
    local parts = whole * per_token + part
    if parts < EXACT then
      return ceil(parts / tokens)
    end
    local time, rest = multiply_divide(whole, per_token, tokens)
    local part_rest = fmod(part, tokens)
    return time + (part - part_rest) / tokens + ceil((rest + part_rest) / tokens)
  end

  local function cool(warmth, whole, part, elapsed, tokens, per_token)
    return max(0, warmth - max(0, elapsed - time_to_drain(whole, part, tokens, per_token)))
  end

  meter.exceeds, meter.subtract, meter.add = exceeds, subtract, add
  meter.drain, meter.time_to_drain, meter.cool = drain, time_to_drain, cool

  function meter.open(quota, _, value, seconds, nanos)
    local ledger = {
      quota = quota, seconds = seconds, nanos = nanos, lag = 0,
      whole = 0, part = 0, warmth = 0, is_changed = false,
    }
    if not value then
      return ledger
    end
    local _, at_seconds, at_nanos, whole, part, tokens, per_token, warmth = unpack_struct(METER, value)
    if not (tokens >= 1 and per_token >= 1) then
      return ledger
    end
    local elapsed = (seconds - at_seconds) * SECOND + (nanos - at_nanos)
    if elapsed < 0 then
      catch_up(ledger, at_seconds, at_nanos)
    end
    if warmth > 0 then
      ledger.warmth = min(cool(warmth, whole, part, elapsed, tokens, per_token), quota.warm_up)
    end
    whole, part = drain(whole, part, elapsed, tokens, per_token)
    if (tokens ~= quota.tokens or per_token ~= quota.per_token) and whole + part > 0 then
      local scaled, rest = multiply_divide(part, quota.per_token, per_token)
      whole, part = add(whole, scaled, 0, min(rest, 1), quota.per_token)
      ledger.was_converted = true
    end
    ledger.whole, ledger.part = whole, part
    return ledger
  end

  function meter.can_owe(ledger, cost)
    return not exceeds(ledger.whole + cost, ledger.part, MAX_OWED, 0)
  end

  function meter.receipt(ledger)
    return { ledger.seconds, ledger.nanos, ledger.whole, ledger.part, ledger.warmth }
  end

  function meter.charge(ledger, cost)
    local whole = ledger.whole + cost
    if whole >= MAX_OWED then
      whole, ledger.part = MAX_OWED, 0
    end
    ledger.whole, ledger.is_changed = whole, true
  end

  function meter.take_back(ledger, cost, receipt, free_whole, free_part)
    local tokens, per_token = ledger.quota.tokens, ledger.quota.per_token
    local whole, part = add(receipt[3], receipt[4], cost, 0, per_token)
    whole, part = drain(whole, part, -nanos_until(ledger, receipt[1], receipt[2]), tokens, per_token)
    if exceeds(ledger.whole, ledger.part, whole, part)
      and exceeds(ledger.whole, ledger.part, free_whole, free_part) then
      return
    end
    if whole >= cost then
      whole, part = cost, 0
    end
    if whole + part > 0 and ledger.whole + ledger.part > 0 then
      ledger.whole, ledger.part = subtract(ledger.whole, ledger.part, whole, part, per_token)
      ledger.is_changed = true
    end
  end

  function meter.reset_after(ledger)
    return time_to_drain(ledger.whole, ledger.part, ledger.quota.tokens, ledger.quota.per_token)
  end

  function meter.encode(ledger)
    local tokens, per_token = ledger.quota.tokens, ledger.quota.per_token
    local whole, part, warmth = ledger.whole, ledger.part, ledger.warmth
    return pack(METER, tag, ledger.seconds, ledger.nanos, whole, part, tokens, per_token, warmth),
      time_to_drain(whole, part, tokens, per_token) + warmth
  end

  return meter
end

