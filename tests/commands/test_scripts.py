import random
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path

import pytest
from lupa.lua51 import LuaRuntime

from tests.support.clients import Error, without_line

MANY_COPIES = r"local s, t = ('\0'):rep(4e6), {} for i = 1, 1000 do t[i] = s end"
SAME_AS_VALKEY = Path(__file__).with_name("scripts.txt").read_text().splitlines()


@pytest.mark.parametrize("version", [2, 3])
def test_scripts_give_what_they_do_in_valkey(redis, theirs, version):
    redis("HELLO", version)
    theirs("HELLO", version)
    for script in [
        *SAME_AS_VALKEY,
        "#!lua flags=no-writes\nreturn redis.call('del', 'k')",
        "#!js\n",
    ]:
        request = ["EVAL", script, 2, "k", "", b"\0\xff"]
        assert without_line(redis(*request)) == without_line(theirs(*request)), script


def test_an_error_gives_its_line(redis):
    assert redis("EVAL", "\nredis.call('get')\n", 0).endswith("command script: on @user_script:2.")


def test_the_script_cache(redis):
    sha = redis("SCRIPT", "LOAD", "return 7")
    redis.pipeline(("EVAL", f"return {n}", 0) for n in range(10, 5000))
    assert (redis("EVALSHA", sha.upper(), 0), redis("EVALSHA_RO", sha, 0)) == (7, 7)
    assert redis("SCRIPT", "EXISTS", sha, "other") == [1, 0]
    assert (redis("SCRIPT", "FLUSH"), redis("EVALSHA", sha, 0)[:8]) == ("OK", "NOSCRIPT")
    assert "longer than" in redis("EVAL", " " * 2**20 + "return 1", 0)


def test_a_scripts_database_is_the_callers_and_stays_its_own(redis):
    redis("SELECT", 2)
    redis("EVAL", "redis.call('set', 'k', 2) redis.call('select', 3) redis.call('set', 'k', 3)", 0)
    replies = redis.pipeline([["MULTI"], ["EVAL", "return redis.call('get', 'k')", 0], ["EXEC"]])
    assert replies[-1] == [b"2"]


def test_scripts_are_atomic(serve):
    server = serve("--threads", 4)
    script = "local n = (redis.call('get', 'n') or 0) + 1 redis.call('set', 'n', n) return n"

    def work(redis):
        return redis.pipeline([("EVAL", script, 0), ("INCR", "n")] * 1000)

    with ThreadPoolExecutor(4) as pool:
        totals = [n for each in pool.map(work, [server.redis() for _ in range(4)]) for n in each]
    assert sorted(totals) == list(range(1, 8001))


@pytest.mark.parametrize(
    "name",
    ["python", "os", "io", "require", "package", "debug", "dofile", "loadfile", "load", "getfenv"],
)
def test_what_reaches_outside_is_not_there(redis, name):
    assert f"nonexistent global variable '{name}'" in redis("EVAL", f"return {name}", 0)
    assert redis("EVAL", f"return pcall(loadstring('return {name}'))", 0) is None


def test_bytecode_and_other_commands_are_refused(redis):
    assert "only source text" in redis("EVAL", b"\x1bLuaQ", 0)
    assert redis("EVAL", r"return {string.dump or 0, (loadstring('\27LuaQ')) or 0}", 0) == [0, 0]
    for words in "'shutdown'", "'config', 'get', '*'", "'eval', '', 0", "'multi'", "'monitor'":
        assert "not allowed from script" in redis("EVAL", f"redis.call({words})", 0)


@pytest.mark.parametrize(
    "attempt",
    [
        "rawset(_G, 'left', 1)",
        "string.left = 1",
        "redis.call = nil",
        "rawset(cjson, 'left', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, nil)",
        "getmetatable('').__index.left = 1",
        "getmetatable(_G).__index.left = 1",
        "loadstring('left = 1')()",
    ],
)
def test_a_script_leaves_nothing_behind(redis, attempt):
    assert isinstance(redis("EVAL", attempt, 0), Error)
    probe = (
        "return {string.left or cjson.left or math[1] or 0, (pcall(function() return left end))}"
    )
    assert redis("EVAL", probe, 0) == [0, None]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("while true do pcall(function() while true do end end) end", "more than a second"),
        ("local function f() while true do end end while true do xpcall(f, f) end", "a second"),
        ("local function f() while true do pcall(f) end end f()", "more than a second"),
        ("while true do redis.pcall('ping') end", "more than a second"),
        ("return ('a'):rep(100000):find('.-.-.-.-b')", "more than a second"),
        (
            "return ('a'):rep(9000000):find(('a'):rep(4000000) .. 'b', 1, true)",
            "more than a second",
        ),
        ("return ('a'):rep(300000):find(('a?'):rep(300000))", "ERR"),
        (
            "local t = {} while 1 do pcall(function() t[#t + 1] = #t .. ('x'):rep(9000) end) end",
            "was stopped",
        ),
        ("local s = 'x' while true do pcall(function() s = s .. s end) end", "was stopped"),
        ("return pcall(string.rep, 'x', 2^31 - 1)", "64 MiB"),
        ("local t = {} t[1] = t return t", "nested more than"),
        ("local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)", "ERR"),
        ("local t, s = {}, ('x'):rep(9e6) for i = 1, 9000 do t[i] = s end return t", "64 MiB"),
        ("return cjson.decode(('['):rep(100000))", "not valid"),
        ("return unpack({}, -2^31, 2^31 - 1)", "out of range"),
        ("table.insert({}, -2^31, 1)", "out of range"),
        ("table.insert({}, 2^31 + 1, 1)", "out of range"),
        (f"{MANY_COPIES} table.sort(t)", "more than a second"),
        (f"{MANY_COPIES} redis.call(unpack(t))", "64 MiB"),
        (f"{MANY_COPIES} cmsgpack.pack(unpack(t))", "64 MiB"),
        (f"{MANY_COPIES} cjson.encode({{unpack(t, 1, 15)}})", "64 MiB"),
        ("assert(loadstring('return ' .. ('a or '):rep(120000) .. 'a'))", "may have 5000"),
        ("local function f() return 1 + f() end f()", "stack overflow"),
    ],
)
def test_a_runaway_is_stopped_and_the_server_goes_on(redis, script, cause):
    reply = redis("EVAL", script, 0)
    assert (isinstance(reply, Error), cause in reply) == (True, True), reply
    assert redis("EVAL", "redis.call('set', 'k', gcinfo() < 65536 and 'v') return 1", 0) == 1


def test_logged_text_stays_on_its_line(serve):
    server = serve()
    server.redis()("EVAL", r"redis.log(redis.LOG_WARNING, 'a\n\27[2J', 5)", 0)
    assert r"WARNING hotset.scripts: a\n\x1b[2J 5" in server.log


def test_the_interruptible_matcher_agrees_with_luas_own():
    lua, chance = LuaRuntime(encoding=None, unpack_returned_tuples=True), random.Random(1)
    source = resources.files("hotset.commands.lua").joinpath("patterns.lua").read_bytes()
    _, slow = lua.execute(source, lua.table())
    outcome = lua.eval("""function(library, name, ...)
        if name ~= "gmatch" then return {pcall(library[name], ...)} end
        local found, following = {}, library.gmatch(...)
        return {pcall(function() for a, b in following do found[#found + 1] = a .. tostring(b) end
            return table.concat(found, ",") end)}
    end""")
    pieces = (
        rb"a b . %a %d %. [ab] [^a] [%d-] []] * + - ? ^ $ () (a*) (.) (%1) %b() %f[%a] %z 1".split()
    )
    compared = 0
    for _ in range(20_000):
        text = bytes(chance.choices(b"aab1.()]^$\0", k=chance.randrange(8)))
        pattern = b"".join(chance.choices(pieces, k=chance.randrange(5)))
        name, *rest = chance.choice(
            [
                [b"find", chance.randint(-9, 9), chance.random() < 0.2],
                [b"match", chance.randint(-9, 9)],
                [b"gmatch"],
                [b"gsub", chance.choice([b"", b"<%0%1%%>", b"%2", 5]), chance.choice([None, 1])],
                [b"gsub", lua.table_from({b"a": b"A", b"b": False})],
            ]
        )
        ours, native = (
            dict(outcome(each, name, text, pattern, *rest)) for each in (slow, lua.globals().string)
        )
        assert ours == native if native[1] else not ours[1], (name, text, pattern, rest)
        compared += native[1] and native.get(2) is not None
    assert compared > 5000
