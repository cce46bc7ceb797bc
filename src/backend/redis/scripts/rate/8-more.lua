-- A key under several algorithms. A counter holds one record, which is all that the first release
-- reads. While that is another algorithm's and still matters, a count goes into the counter's
-- `:more` key, so that neither wipes out the other. That key is entries in a row, each of which
-- says until when it matters. A log is too long for one, and has a list beside it. A month and
-- a bar are always entries, since the first release would write over a counter that it cannot read.

-- The entry of a meter's excess has the meter's code plus `EXCESS_OF`.
local BAR, LOCKOUT_CAUSE, EXCESS_OF = 8, 9, 9

local function make_more()
  local ENTRY, more = '<BddBc0', {}

  local function from_now(seconds, nanos)
    return (seconds - now_seconds) * SECOND + (nanos - now_nanos)
  end
  more.from_now = from_now

  local function remove(key)
    call('DEL', key)
    written[key] = false
  end

  -- The record of the entry with this code, if any; the other entries that still matter; for how
  -- long they do; and for how long that one does.
  local function read(entries, code)
    local own, others, longest, own_matters_for, start = false, '', 0, 0, 1
    while entries and start <= #entries do
      local is_read, found, seconds, nanos, record, after = pcall(unpack_struct, ENTRY, entries, start)
      if not is_read then
        break
      elseif found == code then
        own, own_matters_for = record, from_now(seconds, nanos)
      elseif from_now(seconds, nanos) > 0 then
        others, longest = others .. entries:sub(start, after - 1), math.max(longest, from_now(seconds, nanos))
      end
      start = after
    end
    return own, others, longest, own_matters_for
  end

  -- The code of the counter's record, and whether that still matters. Nothing if it has none.
  local function holder(key, value)
    local header = not value and redis.pcall('LINDEX', key, 0)
    if type(header) == 'string' and #header == 33 and header:byte() == 5 then
      local last, period = call('LINDEX', key, -1), unpack_struct('<d', header, 18)
      return 5, #last == 24 and from_now(unpack_struct('<dd', last)) + period > 0
    elseif value and #value == 65 and value:byte() == 4 then
      local seconds, nanos, period, offset, used = unpack_struct('<ddddd', value, 18)
      return offset < 0 and 4 or 6, used > 0 and from_now(seconds, nanos) + period > 0
    elseif value and #value == 57 and value:byte() <= 3 then
      local code, seconds, nanos, whole, part, tokens, size, warmth = unpack_struct('<Bddddddd', value)
      local is_sound = tokens >= 1 and size >= 1
      warmth = code == WARM_UP and warmth or 0
      return code, is_sound and from_now(seconds, nanos) + time_to_drain(whole, part, tokens, size) + warmth > 0
    end
  end

  -- The record and the key that a step is to work on.
  function more.find(key, value, more_key, entries, code)
    local own = read(entries, code)
    if not own or holder(key, value) == code then
      return value, key
    end
    return own ~= '' and own, more_key .. ':log'
  end

  function more.record(entries, code)
    return (read(entries, code))
  end

  local function with_entry(others, longest, code, record, matters_for)
    if not record then
      return others, longest
    end
    local seconds, nanos = time_after(now_seconds, now_nanos, matters_for)
    return others .. pack(ENTRY, code, seconds, nanos, #record, record), math.max(longest, matters_for)
  end

  -- This and those below give the entries as they now are.
  local function write(more_key, entries, new_entries, longest)
    if new_entries ~= '' and new_entries ~= entries then
      put(more_key, new_entries, longest)
    elseif new_entries == '' and entries then
      remove(more_key)
    end
    return new_entries ~= '' and new_entries
  end

  function more.put(key, value, more_key, entries, code, record, matters_for)
    local own, others, longest = read(entries, code)
    local holders_code, matters = holder(key, value)
    -- A log cannot be moved, so one that is beside the counter stays there.
    if code ~= MONTH and (holders_code == code or not (matters or own == '')) then
      put(key, record, matters_for)
    else
      if record == '' then
        put(more_key .. ':log', record, matters_for)
      end
      others, longest = with_entry(others, longest, code, record, matters_for)
      if holders_code and not matters then
        remove(key)
      end
    end
    return write(more_key, entries, others, longest)
  end

  function more.put_entry(more_key, entries, code, record, matters_for)
    local _, others, longest = read(entries, code)
    return write(more_key, entries, with_entry(others, longest, code, matters_for > 0 and record, matters_for))
  end

  -- It leaves a temporary quota and the bar.
  function more.reset(more_key, entries)
    if read(entries, 5) then
      remove(more_key .. ':log')
    end
    local kept, longest = '', 0
    for _, code in ipairs({ TEMPORARY, BAR }) do
      local record, _, _, matters_for = read(entries, code)
      kept, longest = with_entry(kept, longest, code, matters_for > 0 and record, matters_for)
    end
    return write(more_key, entries, kept, longest)
  end

  return more
end

