-- Lua's own matcher cannot be interrupted, and some patterns take it years or overflow its stack.
-- So a search whose worst case is long is done by this one instead, which gives the same results.

local limits = ...
local byte, char, sub, concat = string.byte, string.char, string.sub, table.concat
local find, gsub = string.find, string.gsub
local native = { find = find, match = string.match, gmatch = string.gmatch, gsub = gsub }

local MOST_STEPS = 2e7 -- some tens of milliseconds
local MOST_CAPTURES = 32
local UNFINISHED, POSITION = -1, -2 -- as a capture's length

local function is_quick(text, pattern, replacement)
  local _, loops = gsub(pattern, "[*+%-]", "")
  local _, scans = gsub(pattern, "%%[b%d]", "")
  local _, options = gsub(pattern, "%?", "")
  local attempts = (#text + 2) ^ (1 + loops + scans) * 2 ^ options
  return attempts * (#pattern + #replacement + 1) < MOST_STEPS
end

local function fail(problem)
  error(problem, 0)
end

-- Compiling

local function class_end(pattern, i)
  local first = sub(pattern, i, i)
  if first == "%" then
    return i < #pattern and i + 1 or fail("malformed pattern (ends with '%')")
  elseif first == "[" then
    i = i + (sub(pattern, i + 1, i + 1) == "^" and 2 or 1)
    repeat
      if i > #pattern then
        fail("malformed pattern (missing ']')")
      end
      i = i + (sub(pattern, i, i) == "%" and 2 or 1)
    until sub(pattern, i, i) == "]"
  end
  return i
end

-- Whether each byte is in a class. The native matcher is asked once for each.
local function members_of(class)
  local probe = "^" .. (#class == 1 and class ~= "." and gsub(class, "%W", "%%%0") or class)
  return setmetatable({}, {
    __index = function(members, code)
      members[code] = code >= 0 and find(char(code), probe) ~= nil
      return members[code]
    end,
  })
end

local function item_at(pattern, i)
  local two = sub(pattern, i, i + 1)
  if two == "()" then
    return { opens = POSITION }, i + 2
  elseif find(two, "^[()]") then
    return byte(two) == byte("(") and { opens = UNFINISHED } or { closes = true }, i + 1
  elseif two == "$" then
    return { at_end = true }, i + 1
  elseif two == "%b" then
    local left, right = byte(pattern, i + 2, i + 3)
    return { left = left, right = right or fail("unbalanced pattern") }, i + 4
  elseif two == "%f" then
    if sub(pattern, i + 2, i + 2) ~= "[" then
      fail("missing '[' after '%f' in pattern")
    end
    local last = class_end(pattern, i + 2)
    return { frontier = members_of(sub(pattern, i + 2, last)) }, last + 1
  elseif find(two, "^%%%d") then
    return { capture = tonumber(sub(two, 2)) }, i + 2
  end
  local last = class_end(pattern, i)
  local times = native.match(pattern, "^[*+?-]", last + 1)
  return { members = members_of(sub(pattern, i, last)), times = times }, last + (times and 2 or 1)
end

local function compile(pattern, may_anchor)
  pattern = native.match(pattern, "^%Z*") -- in Lua 5.1 a zero byte ends a pattern
  local items = { is_anchored = may_anchor and byte(pattern) == byte("^") }
  local i = items.is_anchored and 2 or 1
  while i <= #pattern do
    items[#items + 1], i = item_at(pattern, i)
  end
  return items
end

-- Matching. Each function gives the position after the match, or nil.

local match_from

local function match_repeated(search, item, n, at)
  local text, members, last = search.text, item.members, at
  if item.times == "-" then
    while true do
      local found = match_from(search, n + 1, last)
      if found or not members[byte(text, last) or -1] then
        return found
      end
      last = last + 1
    end
  end
  while members[byte(text, last) or -1] and (item.times ~= "?" or last == at) do
    last = last + 1
  end
  for rest = last, item.times == "+" and at + 1 or at, -1 do
    local found = match_from(search, n + 1, rest)
    if found then
      return found
    end
  end
end

local function match_capture(search, item, n, at)
  local starts, lengths, level = search.starts, search.lengths, #search.starts
  if item.opens then
    level = level < MOST_CAPTURES and level + 1 or fail("too many captures")
    starts[level], lengths[level] = at, item.opens
  else
    while lengths[level] ~= UNFINISHED do
      level = level > 1 and level - 1 or fail("invalid pattern capture")
    end
    lengths[level] = at - starts[level]
  end
  local found = match_from(search, n + 1, at)
  if not found and item.opens then
    starts[level], lengths[level] = nil, nil
  elseif not found then
    lengths[level] = UNFINISHED
  end
  return found
end

local function match_once(search, item, at)
  local text = search.text
  if item.members then
    return item.members[byte(text, at) or -1] and at + 1 or nil
  elseif item.at_end then
    return at > #text and at or nil
  elseif item.frontier then
    local before = at > 1 and byte(text, at - 1) or 0
    return not item.frontier[before] and item.frontier[byte(text, at) or 0] and at or nil
  elseif item.capture then
    local start, length = search.starts[item.capture], search.lengths[item.capture]
    if not start or length == UNFINISHED then
      fail("invalid capture index")
    end
    local captured = length >= 0 and sub(text, start, start + length - 1)
    return captured == sub(text, at, at + length - 1) and at + length or nil
  elseif byte(text, at) == item.left then
    local depth = 1
    for i = at + 1, #text do
      depth = depth + (byte(text, i) == item.right and -1 or byte(text, i) == item.left and 1 or 0)
      if depth == 0 then
        return i + 1
      end
    end
  end
end

function match_from(search, n, at)
  local item = search.items[n]
  if not (item and at) then
    return at
  elseif item.times then
    return match_repeated(search, item, n, at)
  elseif item.opens or item.closes then
    return match_capture(search, item, n, at)
  end
  return match_from(search, n + 1, match_once(search, item, at))
end

-- The first match at `from` or later: its start, the position after it, and its captures.
local function first_match(text, items, from)
  local search = { text = text, items = items, starts = {}, lengths = {} }
  for start = from, items.is_anchored and from or #text + 1 do
    local after = match_from(search, 1, start)
    if after then
      local captures = {}
      for level, first in ipairs(search.starts) do
        local length = search.lengths[level]
        captures[level] = length == UNFINISHED and fail("unfinished capture")
          or length == POSITION and first
          or sub(text, first, first + length - 1)
      end
      return start, after, captures
    end
  end
end

local function captures_or_whole(text, start, after, captures)
  return #captures > 0 and captures or { sub(text, start, after - 1) }
end

local function first_position(text, from)
  from = math.floor(tonumber(from) or 1)
  return math.min(math.max(from < 0 and #text + from + 1 or from, 1), #text + 1)
end

local slow = {}

function slow.find(text, pattern, from, is_plain)
  from = first_position(text, from)
  if is_plain or not find(pattern, "^%Z-[%^$*+?.(%[%%-]") then
    for start = from, #text - #pattern + 1 do
      if sub(text, start, start + #pattern - 1) == pattern then
        return start, start + #pattern - 1
      end
    end
    return nil
  end
  local start, after, captures = first_match(text, compile(pattern, true), from)
  if not start then
    return nil
  end
  return start, after - 1, unpack(captures)
end

function slow.match(text, pattern, from)
  from = first_position(text, from)
  local start, after, captures = first_match(text, compile(pattern, true), from)
  if not start then
    return nil
  end
  return unpack(captures_or_whole(text, start, after, captures))
end

function slow.gmatch(text, pattern)
  local items, from = compile(pattern, false), 1
  return function()
    local start, after, captures = first_match(text, items, from)
    if start then
      from = math.max(after, start + 1)
      return unpack(captures_or_whole(text, start, after, captures))
    end
  end
end

local function substitute(replacement, whole, captures)
  local value
  if type(replacement) == "table" then
    value = replacement[captures[1]]
  elseif type(replacement) == "function" then
    value = replacement(unpack(captures))
  else
    value = gsub(replacement, "%%(.?)", function(mark)
      local number = find(mark, "%d") and tonumber(mark)
      return not number and (mark == "" and "\0" or mark)
        or number == 0 and whole
        or captures[number]
        or fail("invalid capture index")
    end)
  end
  if value and type(value) ~= "string" and type(value) ~= "number" then
    fail("invalid replacement value (a " .. type(value) .. ")")
  end
  return value or whole
end

function slow.gsub(text, pattern, replacement, most)
  local items, pieces, from, count = compile(pattern, true), {}, 1, 0
  while count < (tonumber(most) or math.huge) and from <= #text + 1 do
    local start, after, captures = first_match(text, items, from)
    if not start then
      break
    end
    local whole = sub(text, start, after - 1)
    pieces[#pieces + 1] = sub(text, from, start - 1)
      .. substitute(replacement, whole, captures_or_whole(text, start, after, captures))
      .. (after == start and sub(text, start, start) or "")
    from, count = math.max(after, start + 1), count + 1
    if items.is_anchored then
      break
    end
  end
  return concat(pieces) .. sub(text, from), count
end

local function as_text(value)
  return type(value) == "number" and tostring(value) or type(value) == "string" and value
end

local bounded = {}
for name, quick in pairs(native) do
  bounded[name] = function(text, pattern, ...)
    limits.check()
    local subject, source = as_text(text), as_text(pattern)
    local replacement = name == "gsub" and as_text((...)) or ""
    if subject and source and not is_quick(subject, source, replacement) then
      return slow[name](subject, source, ...)
    end
    return quick(text, pattern, ...)
  end
end
return bounded, slow
