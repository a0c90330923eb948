-- Gives scripts Redis's libraries, and runs them. No Python object is ever within their reach.

local host, modules = ...
local limits = modules.limits(host)
local globals, read_only, compile = modules.standard(limits, (modules.patterns(limits)))
local check, call_host, gcinfo, select, type = limits.check, host.call, gcinfo, select, type

local SCRIPT = "@user_script"
local MOST_KIB = limits.MOST_BYTES / 1024

local function from_host(host_function)
  return function(...)
    limits.weigh(...)
    local value, problem = host_function(...)
    if problem then
      error({ err = "ERR " .. problem })
    end
    return value
  end
end

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_REPLICA = 2, REPL_SLAVE = 2, REPL_ALL = 3,
  REDIS_VERSION = "7.4.0", REDIS_VERSION_NUM = 0x070400,
  log = from_host(host.log),
  setresp = from_host(host.setresp),
  sha1hex = from_host(host.sha1hex),
}

-- These two leave the time to the host, and check it only after a failure.
function redis.call(...)
  if gcinfo() * (select("#", ...) + 1) > MOST_KIB then
    limits.weigh(...)
  end
  local reply, problem = call_host(...)
  if problem then
    check()
    error({ err = problem })
  end
  return reply
end

function redis.pcall(...)
  if gcinfo() * (select("#", ...) + 1) > MOST_KIB then
    limits.weigh(...)
  end
  local reply, problem = call_host(...)
  if problem then
    check()
    return { err = problem }
  end
  return reply
end

function redis.error_reply(text)
  if type(text) ~= "string" then
    return { err = "ERR wrong number or type of arguments" }
  end
  text = string.byte(text) == string.byte("-") and string.sub(text, 2) or text
  return { err = string.find(text, " ", 1, true) and text or "ERR " .. text }
end

function redis.status_reply(text)
  return type(text) == "string" and { ok = text } or redis.error_reply()
end

-- Older scripts ask for what is now the only way.
function redis.replicate_commands()
  return true
end

local null = newproxy()
local decode_json, unpack_all = from_host(host.decode_json), from_host(host.unpack)
local bit = {}
for name, each in pairs(host.bit) do
  bit[name] = from_host(each)
end

globals.redis, globals.server, globals.bit = read_only(redis), read_only(redis), read_only(bit)
globals.cjson = read_only({
  null = null,
  encode = from_host(host.encode_json),
  decode = function(text)
    return decode_json(null, text)
  end,
})
globals.cmsgpack = read_only({
  pack = from_host(host.pack),
  unpack = function(data)
    local values = unpack_all(data)
    return unpack(values, 1, values.n)
  end,
})

local line -- at which the script failed

-- It calls none of the script's code, which could not be stopped here.
local function note_line(problem)
  for level = 2, 50 do
    local frame = debug.getinfo(level, "Sl")
    if not frame or frame.source == SCRIPT then
      line = frame and frame.currentline
      break
    end
  end
  return problem
end

local function error_text(problem)
  if type(problem) == "table" then
    local text = rawget(problem, "err")
    return type(text) == "string" and text or "ERR unknown error"
  end
  local is_plain = type(problem) == "string" or type(problem) == "number"
  return "ERR " .. (is_plain and string.sub(problem, 1, 4096) or type(problem))
end

local function split(key_count, words)
  local keys, arguments = {}, {}
  for i = 1, key_count do
    keys[i] = words[i]
  end
  for i = key_count + 1, #words do
    arguments[i - key_count] = words[i]
  end
  return keys, arguments
end

-- The words are in `packed`, or follow it. Returns the result, or the error's text and its line.
local function launch(script, key_count, packed, first, ...)
  if key_count == 1 and not packed then
    globals.KEYS, globals.ARGV = { first }, { ... }
  else
    globals.KEYS, globals.ARGV = split(key_count, packed or { first, ... })
  end
  line = nil
  local ok, result = limits.run(script, note_line)
  globals.KEYS, globals.ARGV = false, false
  local excess = gcinfo() > MOST_KIB and limits.excess()
  if excess then
    ok, result = false, excess
    collectgarbage()
  end
  if ok then
    return result
  end
  return error_text(result), line
end

return function(source)
  return compile(source, SCRIPT)
end, launch
