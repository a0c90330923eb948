"""A claim's value on the server, and the scripts that use it.

The value has up to three parts:

1. The token of the load that took the claim. It is all that the first release writes.
2. Once the claim is shared, the token of each load that still needs it.
3. `OVERDUE`, if one of those has run for longer than its timeout.

Every script's first key is an entry's and not a claim's, because a proxy routes by that (see
`dialects`).
"""

TOKEN_SIZE = 16
OVERDUE = b"overdue"  # shorter than a token, so the value's length shows whether it is there

_PARTS = f"""local function parts(key)
    local value = redis.call('GET', key) or ''
    local last = #value - #value % {TOKEN_SIZE}
    local token = string.sub(value, 1, {TOKEN_SIZE})
    local loads = string.sub(value, {TOKEN_SIZE + 1}, last)
    return token, loads == '' and token or loads, string.sub(value, last + 1)
end
"""

# Its arguments are the claim's token, the sharer's own, and the milliseconds that it is to last.
SHARE = f"""{_PARTS}
local token, loads, mark = parts(KEYS[2])
if token ~= ARGV[1] then return 0 end
if not string.find(loads, ARGV[2], 1, true) then loads = loads .. ARGV[2] end
redis.call('SET', KEYS[2], token .. loads .. mark, 'PX', ARGV[3])
return 1"""

# Its arguments are the milliseconds that the claims are to last, and then each one's token, with
# OVERDUE if it is. It returns the positions of those that are gone, counting from 0.
RENEW = f"""{_PARTS}
local gone = {{}}
for i = 2, #KEYS do
    local token, _, mark = parts(KEYS[i])
    if token == string.sub(ARGV[i], 1, {TOKEN_SIZE}) then
        local wanted = string.sub(ARGV[i], {TOKEN_SIZE + 1})
        if mark == '' and wanted ~= '' then redis.call('APPEND', KEYS[i], wanted) end
        redis.call('PEXPIRE', KEYS[i], ARGV[1])
    else
        gone[#gone + 1] = i - 2
    end
end
return gone"""

# For each claim, it is given the token of a load that no longer needs it. The last deletes it.
RELEASE = f"""{_PARTS}
for i = 2, #KEYS do
    local token, loads, mark = parts(KEYS[i])
    local first, last = string.find(loads, ARGV[i - 1], 1, true)
    if first and #loads == {TOKEN_SIZE} then
        redis.call('DEL', KEYS[i])
    elseif first then
        local others = string.sub(loads, 1, first - 1) .. string.sub(loads, last + 1)
        if ARGV[i - 1] == token then mark = '' end
        redis.call('SET', KEYS[i], token .. others .. mark, 'KEEPTTL')
    end
end"""

# Its arguments are the claim's token, and the digest of the value that the load may replace.
_UNLESS_OUTDATED = """local holder = redis.call('GET', KEYS[2]) or ''
if string.sub(holder, 1, #ARGV[1]) ~= ARGV[1] then return 0 end
local old = redis.call('GET', KEYS[1])
if old and redis.sha1hex(old) ~= ARGV[2] then return 0 end
"""
IS_CURRENT = _UNLESS_OUTDATED + "return 1"

# Its further arguments are the command that stores the result. If that fails, the claim stays.
STORE_RESULT = f"""{_UNLESS_OUTDATED}
redis.call(ARGV[3], KEYS[1], unpack(ARGV, 4))
redis.call('DEL', KEYS[2])
return 1"""
