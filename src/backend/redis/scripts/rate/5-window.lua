-- The fixed window, and the calendar window, whose quota has its offset as the setting. `opens`
-- counts from the key's time.

if steps[FIXED] or steps[CALENDAR] then
  local NO_OFFSET = -1

  -- The start of the calendar window that a request `later` nanoseconds from this time falls in.
  local function start_for(seconds, nanos, later, period, offset)
    seconds, nanos = time_after(seconds, nanos, later)
    local _, into_window = multiply_divide(seconds, SECOND, period)
    into_window = add_modulo(into_window, nanos % period, period)
    return later - add_modulo(into_window, (period - offset) % period, period)
  end

  local function step(request, operation, cost, quota, stored, record, replied)
    local count, period, offset = quota.count, quota.period, quota.setting
    local seconds, nanos, lag, opens, used, used_before = now_seconds, now_nanos, 0, 0, 0, 0
    local is_own, was_converted, is_changed, goes = false, false, false, true
    if record and #record == 65 then
      local tag, at_seconds, at_nanos, opens_seconds, opens_nanos, old_period, old_offset, old_used, old_used_before =
        unpack_struct('<Bdddddddd', record)
      is_own = tag == FIXED and (old_offset == NO_OFFSET) == (not offset)
      if is_own then
        local old_opens = (opens_seconds - seconds) * SECOND + (opens_nanos - nanos)
        -- Within an open window, a clock that steps back changes no count.
        if old_opens > 0 then
          if opens_seconds < at_seconds or (opens_seconds == at_seconds and opens_nanos < at_nanos) then
            at_seconds, at_nanos = opens_seconds, opens_nanos
          end
          lag = math.max(0, (at_seconds - seconds) * SECOND + (at_nanos - nanos))
          if lag > 0 then
            seconds, nanos = at_seconds, at_nanos
            old_opens = (opens_seconds - seconds) * SECOND + (opens_nanos - nanos)
          end
        end
        if old_used > 0 and old_opens + old_period > 0 then
          was_converted = old_period ~= period or old_offset ~= (offset or NO_OFFSET)
          if was_converted and offset then
            old_opens = start_for(seconds, nanos, math.max(old_opens, 0), period, offset)
          end
          if old_opens + period > 0 then
            opens, used, used_before = old_opens, old_used, old_used_before
          end
        end
      end
    end
    if used == 0 and offset then
      opens = start_for(seconds, nanos, 0, period, offset)
    end

    for reply = replied + 1, replied + request.times do
      local verdict, wait, is_charged = GO, 0, false
      if operation == 'take' or operation == 'check' then
        local turn = used + cost <= count and opens or opens + period
        if turn > 0 and cost > 0 then
          verdict, wait, goes = judge(request, quota, turn, lag, cost <= count and 0, true)
          is_changed = is_changed or (verdict == NOT_YET and was_converted)
        end
        if goes and operation == 'take' and cost > 0 then
          if turn ~= opens then
            opens, used, used_before = turn, 0, used
          end
          used, is_changed, is_charged = used + cost, true, true
        end
      elseif operation == 'overdraw' and cost > 0 then
        used, is_changed = math.min(used + math.min(cost, MAX_COUNT), MAX_OWED), true
      elseif operation == 'fill' and cost > 0 and opens <= 0 and used < count then
        if used == 0 and not offset then
          opens = math.min(0, math.max(request.longest_wait, 1) - period)
        end
        used, is_changed = math.min(used + cost, count), true
      elseif operation == 'refund' and cost > 0 and used > 0 and not was_converted then
        local receipt = receipt_of(request, quota)
        if receipt and opens == (receipt[1] - seconds) * SECOND + (receipt[2] - nanos) then
          used, is_changed = math.max(0, used - cost), true
          if used == 0 and opens > 0 then
            opens, used, used_before = opens - period, used_before, count
          end
        end
      end

      if verdict == GO and wait == 0 and not (stored or request.wants_details) then
        replies[reply] = PASSED
      else
        local opens_seconds, opens_nanos = 0, 0
        if is_charged then
          opens_seconds, opens_nanos = time_after(seconds, nanos, opens)
        end
        local next_turn = used < count and opens or opens + period
        replies[reply] = full_reply(stored, verdict, wait, lag, next_turn <= 0 and count - used or 0,
          next_turn <= 0 and 0 or next_turn, used == 0 and 0 or opens + period, opens_seconds, opens_nanos, 0, 0, 0)
      end
    end

    if is_changed then
      local opens_seconds, opens_nanos = time_after(seconds, nanos, opens)
      return goes, is_own, pack('<Bdddddddd', FIXED, seconds, nanos, opens_seconds, opens_nanos, period,
        offset or NO_OFFSET, used, used_before), (used == 0 and 0 or opens + period) + lag
    end
    return goes, is_own
  end

  steps[FIXED], steps[CALENDAR] = step, step
end

