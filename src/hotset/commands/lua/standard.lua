-- The part of Lua's standard library that a script gets.
--
-- Limits are checked only between instructions, so a C function that could run long is wrapped.
-- Shared tables are behind empty stand-ins, so that no script leaves anything for the next.

local limits, patterns = ...
local check = limits.check

local READ_ONLY = "Attempt to modify a readonly table"
local LONGEST_CODE = 1024 * 1024
local MOST_BRANCHES = 5000 -- compiling takes their square, and cannot be stopped
local LONGEST_ARRAY = limits.MOST_BYTES / 16 -- any longer one is mostly holes
local SHORT = 1000

local stand_ins = {}

local function read_only(contents)
  local stand_in = setmetatable({}, {
    __index = contents,
    __newindex = function()
      error(READ_ONLY, 2)
    end,
    __metatable = false,
  })
  stand_ins[stand_in] = contents
  return stand_in
end

local function only(library, names)
  local chosen = {}
  for name in string.gmatch(names, "%S+") do
    chosen[name] = library[name]
  end
  return chosen
end

local function checked(slow_function)
  return function(...)
    check()
    return slow_function(...)
  end
end

local function writable(target)
  if stand_ins[target] then
    error(READ_ONLY, 3)
  end
end

-- C would overflow on a wilder index, or walk all the way to it.
local function length_of(array, ...)
  local length = type(array) == "table" and #array or 0
  for _, index in pairs({ length, ... }) do
    if not (math.abs(tonumber(index) or 0) <= LONGEST_ARRAY) then
      error("the table is too long, or an index is out of range", 3)
    end
  end
  return length
end

local strings = only(string, "byte char len sub")
for name, each in pairs(only(string, "format lower reverse upper")) do
  strings[name] = checked(each)
end
for name, each in pairs(patterns) do
  strings[name] = each
end

function strings.rep(text, count)
  if text == "" then
    return ""
  elseif type(text) == "string" and #text * (tonumber(count) or 0) > limits.MOST_BYTES then
    limits.stop_for_size()
  end
  check()
  return string.rep(text, count)
end

local tables = only(table, "getn")
tables.concat, tables.maxn = checked(table.concat), checked(table.maxn)

function tables.insert(array, ...)
  writable(array)
  if select("#", ...) > 1 then
    length_of(array, (...))
    check()
  end
  return table.insert(array, ...)
end

function tables.remove(array, position)
  if position and length_of(array, position) > SHORT then
    check()
  end
  return table.remove(array, position)
end

function tables.sort(array, is_less)
  length_of(array)
  return table.sort(array, function(one, other)
    if is_less then
      return is_less(one, other)
    end
    return one < other
  end)
end

local globals = only(_G, [[
  _VERSION assert error gcinfo getmetatable ipairs next pairs rawequal rawget select setmetatable
  tonumber tostring type
]])
local environment = read_only(globals)
globals._G, globals.string, globals.table = environment, read_only(strings), read_only(tables)
globals.math = read_only(math)

local function after_protection(ok, ...)
  if ok then
    return true, ...
  end
  local problem = ...
  if problem == "not enough memory" then
    limits.stop_for_size()
  end
  check()
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, type(text) == "string" and text or problem
end

function globals.pcall(...)
  return after_protection(pcall(...))
end

-- The handler runs afterwards, since in the middle of an error it could not be stopped.
function globals.xpcall(body, handler)
  local function handled(ok, ...)
    if ok then
      return true, ...
    end
    return false, (select(2, globals.pcall(handler, ...)))
  end
  return handled(globals.pcall(body))
end

function globals.rawset(target, key, value)
  writable(target)
  return rawset(target, key, value)
end

function globals.unpack(array, first, last)
  length_of(array, first, last)
  return unpack(array, first, last)
end

function globals.collectgarbage(option)
  check()
  return collectgarbage(option == "count" and "count" or "collect")
end

-- Returns a function, or nil and the problem.
local function compile(source, name)
  if type(source) ~= "string" or #source > LONGEST_CODE or string.byte(source) == 27 then
    return nil, "only source text of up to 1 MiB can be loaded"
  end
  local branches = 0
  for _, word in ipairs({ "and", "or", "elseif", "break" }) do
    branches = branches + select(2, string.gsub(source, "%f[%a]" .. word .. "%f[^%w_]", ""))
  end
  if branches > MOST_BRANCHES then
    return nil, "a script may have " .. MOST_BRANCHES .. " of and, or, elseif and break"
  end
  local compiled, problem = loadstring(source, name)
  return compiled and setfenv(compiled, environment), problem
end

function globals.loadstring(source)
  check()
  return compile(source, "=loadstring")
end

setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})
debug.setmetatable("", { __index = strings, __metatable = false })

return globals, read_only, compile
