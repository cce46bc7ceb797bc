-- Lua's numbers are doubles, which hold whole numbers up to 2^53. So a time is seconds and
-- nanoseconds, a length of time is at most 100 days, and a debt is whole tokens and parts of one.

local min, max, fmod = math.min, math.max, math.fmod

local MAX_OWED = 4e15

-- a + b modulo m, and the carry, for a and b below m. The plain sum might not be exact.
local function add_modulo(a, b, m)
  if a >= m - b then
    return a - (m - b), 1
  end
  return a + b, 0
end

-- The quotient and remainder of a * b / c. A product too large for a double is built bit by bit.
local function multiply_divide(a, b, c)
  local product = a * b
  if product < EXACT then
    local quotient = floor(product / c)
    return quotient, product - quotient * c
  end
  a, b = max(a, b), min(a, b)
  local step_remainder = fmod(a, c)
  local step_quotient = (a - step_remainder) / c
  local quotient, remainder = 0, 0
  while b > 0 do
    local carry
    if b % 2 == 1 then
      remainder, carry = add_modulo(remainder, step_remainder, c)
      quotient = quotient + step_quotient + carry
    end
    step_remainder, carry = add_modulo(step_remainder, step_remainder, c)
    step_quotient = step_quotient * 2 + carry
    b = floor(b / 2)
  end
  return quotient, remainder
end

-- Nanoseconds from a ledger's time to another time; negative if that is earlier.
local function nanos_until(ledger, seconds, nanos)
  return (seconds - ledger.seconds) * SECOND + (nanos - ledger.nanos)
end

-- The time that is `later` nanoseconds after a ledger's.
local function time_after(ledger, later)
  local nanos = ledger.nanos + later
  local seconds = floor(nanos / SECOND)
  return ledger.seconds + seconds, nanos - seconds * SECOND
end

-- After a clock steps back, the key's time stands still until the clock catches up.
local function catch_up(ledger, seconds, nanos)
  local lag = nanos_until(ledger, seconds, nanos)
  if lag > 0 then
    ledger.seconds, ledger.nanos, ledger.lag = seconds, nanos, lag
  end
end

-- Each makes one algorithm's functions, so that a call pays only for the algorithms it uses.
local makers = {}

