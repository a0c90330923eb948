-- Stops a script that takes too long or holds too much. Once stopped it stays so, and every
-- check raises the error again, so no pcall can go on for long.

local host = ...
local time, gcinfo, xpcall, getinfo = os.time, gcinfo, xpcall, debug.getinfo

-- One instruction may copy or compare all that a script holds, so a large one is checked more often.
local INSTRUCTIONS_PER_CHECK, WHEN_LARGE, LARGE_KIB = 40, 8, 16 * 1024
local MOST_KIB = host.most_bytes / 1024
local TOO_SLOW = "the script ran for more than a second, and was stopped"
local TOO_LARGE = "the script used more than " .. MOST_KIB / 1024 .. " MiB, and was stopped"

local limits = { MOST_BYTES = host.most_bytes }
local is_overdue = host.is_overdue
local is_running = false
local second -- in which the last script began
local stopped -- the reason
local is_large = false

local function is_too_large()
  return gcinfo() > MOST_KIB and collectgarbage() and gcinfo() > MOST_KIB
end

local function check()
  -- Only Python has a precise clock, and nothing is overdue within the same second.
  if gcinfo() <= LARGE_KIB and time() == second and not (is_large or stopped) then
    return
  end
  if is_large ~= (gcinfo() > LARGE_KIB) then
    is_large = not is_large
    debug.sethook(check, "", is_large and WHEN_LARGE or INSTRUCTIONS_PER_CHECK)
  end
  if is_running and not stopped then
    stopped = is_large and is_too_large() and TOO_LARGE
      or time() ~= second and is_overdue() and TOO_SLOW
      or nil
  end
  if stopped then
    local interrupted = getinfo(2, "f").func
    if interrupted ~= limits.run then
      error(stopped, 0)
    end
  end
end
limits.check = check

function limits.stop_for_size()
  stopped = stopped or TOO_LARGE
  check()
end

-- Before a call to Python, which gets its own copy of each argument, even of the same string.
function limits.weigh(...)
  local total = 0
  for _, argument in pairs({ ... }) do
    total = total + (type(argument) == "string" and #argument or 0)
  end
  if total > host.most_bytes then
    limits.stop_for_size()
  end
  check()
end

-- Like xpcall, for one result.
function limits.run(script, describe)
  second, is_running = time(), true
  local ok, result = xpcall(script, describe)
  is_running = false
  local reason = stopped or not ok and result == "not enough memory" and TOO_LARGE
  stopped = nil
  return ok and not reason, reason or result
end

-- After a script: whether its result is too large to keep.
function limits.excess()
  return is_too_large() and TOO_LARGE
end

debug.sethook(check, "", INSTRUCTIONS_PER_CHECK)
return limits
