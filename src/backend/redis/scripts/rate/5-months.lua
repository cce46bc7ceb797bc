-- Calendar months, as in src/quota/month.rs.

-- When the month starts that holds the time `later` nanoseconds from this one, and when the next
-- does, both counted from this time.
local month_around = steps[MONTH] and function(seconds, nanos, later, day, offset)
  local DAYS_BEFORE, floor = { 0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334 }, math.floor
  local offset_seconds, offset_nanos = time_after(0, 0, offset)

  local function first_day(month)
    local years, in_year = floor(month / 12), month % 12
    local last_february = 1970 + years - (in_year < 2 and 1 or 0)
    local leap_days = floor(last_february / 4) - floor(last_february / 100) + floor(last_february / 400)
    return 365 * years + DAYS_BEFORE[in_year + 1] + leap_days - 477
  end

  local function start(month)
    local days = math.min(first_day(month) + day, first_day(month + 1)) - 1
    return (days * 86400 + offset_seconds - seconds) * SECOND + (offset_nanos - nanos)
  end

  local month = floor((seconds + later / SECOND - offset_seconds) / 86400 * 4800 / 146097) + 1
  while start(month) > later do
    month = month - 1
  end
  return start(month), start(month + 1)
end

