"""The limits of commands and scripts that no setting changes."""

import hashlib
from functools import partial

import pytest

from tests.reliability import attempts
from tests.reliability.attempts import accepted, by_http, by_text, head
from tests.reliability.bounds import Bound, each_of
from tests.reliability.caps import GIB, KIB, MIB, Refused, cap
from tests.support.servers import running_hotset

HUGE = 10**30
CENTURY = 100 * 365 * 86_400


def ask(server, *words):
    return accepted(server.redis()(*words))


def database(server, number):
    assert ask(server, "SELECT", number) == "OK"


def require_ttl(server, milliseconds):
    assert milliseconds - 60_000 < ask(server, "PTTL", "k") <= milliseconds


def redis_ttl(server, seconds):
    ask(server, "SET", "k", "v", "EX", seconds)
    require_ttl(server, seconds * 1000)


def line_ttl(server, seconds):
    by_text(server, "line", b"SET k v %d\n" % (seconds * 1000))
    require_ttl(server, seconds * 1000)


def http_ttl(server, seconds):
    by_http(server, head(f"PUT /v1/cache/k?ttl={seconds * 1000}", 1, "text/plain"), b"v")
    require_ttl(server, seconds * 1000)


def json_ttl(server, seconds):
    attempts.post(server, "/set", {"key": "k", "value": 1, "ttl": seconds * 1000})
    require_ttl(server, seconds * 1000)


def integer(server, total):
    """Reached in two steps, of which only the second may fail."""
    ask(server, "SET", "n", first := 1 if total > 0 else -1)
    try:
        assert ask(server, "INCRBY", "n", total - first) == total
    except Refused:
        assert ask(server, "GET", "n") == b"%d" % first
        raise


def memcached_integer(server, total):
    ask(server, "SET", "n", 0)
    assert by_text(server, "memcached", b"incr n %d\r\n" % total) == str(total)


def memcached_flags(server, flags):
    by_text(server, "memcached", b"set k %d 0 1\r\nv\r\n" % flags)
    assert by_text(server, "memcached", b"get k\r\n") == f"VALUE k {flags} 1"


def memcached_key(server, size):
    by_text(server, "memcached", b"set %b 0 0 1\r\nv\r\n" % (b"v" * size))
    assert ask(server, "GET", "v" * size) == b"v"


def pattern(server, size):
    assert ask(server, "KEYS", "k".ljust(size, "*")) == [b"k"]


def prefixes(server, count):
    words = [word for number in range(count) for word in ("PREFIX", f"{number}:")]
    assert ask(server, "CLIENT", "TRACKING", "on", "BCAST", *words) == "OK"


def hot_keys(server, count):
    assert len(ask(server, "HOTKEYS", count)) <= count


def script_length(server, size):
    assert ask(server, "EVAL", "return 1".ljust(size), 0) == 1


def script_branches(server, count):
    assert ask(server, "EVAL", "local a return " + "a or " * count + "1", 0) == 1


def script_milliseconds(server, count):
    now = "local function now() local t = redis.call('time') return t[1] * 1e3 + t[2] / 1e3 end"
    wait = f"local limit = now() + {count} while now() < limit do end return 1"
    assert ask(server, "EVAL", f"{now} {wait}", 0) == 1


def script_mebibytes(server, count):
    hold = f"local t, s = {{}}, ('x'):rep(2^20) for i = 2, {count} do t[i] = i .. s end"
    assert ask(server, "EVAL", f"{hold} for i = 1, 100 do end return 1", 0) == 1


def script_document(server, size):
    assert ask(server, "EVAL", "return cjson.decode(ARGV[1])", 0, "1".ljust(size)) == 1


def script_nesting(server, depth):
    script = f"local t = 1 for i = 1, {depth} do t = {{t}} end return #cjson.encode(t)"
    assert ask(server, "EVAL", script, 0) == 2 * depth + 1


def loaded_mebibytes(server, count):
    redis = server.redis()
    try:
        for number in range(count):
            source = f"return {number} --".ljust(MIB - KIB)
            accepted(redis("SCRIPT", "LOAD", source))
    finally:
        assert redis("EVALSHA", sha("return 0 --".ljust(MIB - KIB)), 0) == 0
        redis("SCRIPT", "FLUSH")


def sha(source):
    return hashlib.sha1(source.encode()).hexdigest()


def request_of_a_stranger(server, size):
    owner = server.redis()
    owner("CONFIG", "SET", "password", "p" * (16 * KIB - 40))
    try:
        assert attempts.by_redis(server, b"*2\r\n$4\r\nAUTH\r\n", _password(size - 40)) == "OK"
    finally:
        assert owner("CONFIG", "SET", "password", "") == "OK"


def _password(size):
    return (piece.replace(b"v", b"p") for piece in attempts.word(size))


TTLS = [CENTURY], [0, -1, HUGE]
BOUNDS = [
    Bound("databases", database, [0, 15], [-1, 16, HUGE], "out of range"),
    Bound("redis-ttl", redis_ttl, *TTLS, "invalid expire time|out of range"),
    Bound("line-ttl", line_ttl, *TTLS, "ttl_ms must be"),
    Bound("http-ttl", http_ttl, *TTLS, "400 .*ttl"),
    Bound("json-ttl", json_ttl, *TTLS, "400 .*ttl"),
    Bound("integers", integer, [2**63 - 1, -(2**63)], [2**63, -(2**63) - 1], "overflow"),
    Bound("increments", integer, [2**63 - 1], [HUGE, -HUGE], "out of range"),
    Bound("memcached-integers", memcached_integer, [2**64 - 1], [2**64, HUGE], "invalid numeric"),
    Bound("memcached-flags", memcached_flags, [2**32 - 1], [2**32, HUGE], "bad command line"),
    Bound("memcached-keys", memcached_key, [250], [251, 500_000], "bad command line"),
    Bound("patterns", pattern, [4096], [4097, 10 * MIB], "longer than 4096"),
    Bound("prefixes", prefixes, [256], [257, 50_000], "256 prefixes"),
    Bound("hot-keys", hot_keys, [1, 100], [0, 101, HUGE], "from 1 to 100"),
    Bound("strangers", request_of_a_stranger, [16 * KIB], [17 * KIB, GIB], "unauthenticated"),
    Bound("script-length", script_length, [MIB], [MIB + 1, 30 * MIB], "longer than 1048576"),
    Bound("script-branches", script_branches, [5000], [5001, 200_000], "may have 5000"),
    Bound("script-document", script_document, [4 * MIB], [4 * MIB + 1, 30 * MIB], "4 MiB"),
    Bound("script-nesting", script_nesting, [101], [102, 50_000], "nested more than 100"),
    # On a busy machine, a script that comes near these may be stopped for its time.
    Bound("script-time", script_milliseconds, [800], [1200, HUGE], "a second", is_slow=True),
    Bound("script-memory", script_mebibytes, [60], [68, 10**9], "64 MiB", is_slow=True),
    Bound("loaded-scripts", loaded_mebibytes, [64], [65, 10**9], "64 MiB", is_slow=True),
]


@pytest.fixture(scope="module")
def capped_server():
    with running_hotset("--memcached-port", 0, "--max-bytes", "16MiB") as server:
        cap(server.process.pid, GIB)
        yield server


@pytest.fixture
def server(capped_server):
    capped_server.redis().pipeline([("FLUSHALL",), ("SET", "k", "old")])
    yield capped_server
    capped_server.close_clients()


@each_of(BOUNDS)
def test_a_fixed_limit_admits_what_is_within_it_and_nothing_else(server, bound):
    bystander = server.redis()
    assert bystander("PING") == "PONG"
    bound.check(partial(bound.attempt, server), lambda: bystander("GET", "k") == b"old")


@pytest.mark.parametrize(
    "attempt", [attempts.redis_value, attempts.http_value, attempts.memcached_value]
)
def test_a_value_that_can_never_fit_costs_only_its_own_key(server, attempt):
    attempt(server, 14 * MIB)
    ask(server, "SET", "other", "stays")
    with pytest.raises(Refused, match=r"too large|out of memory"):
        attempt(server, 40 * MIB)
    assert ask(server, "MGET", "k", "other") == [None, b"stays"]


def test_a_scan_takes_a_huge_count_as_ten_thousand(server):
    ask(server, "MSET", *(word for number in range(15_000) for word in (number, "")))
    cursor, keys = ask(server, "SCAN", 0, "COUNT", 2**62)
    assert (cursor != b"0", 9000 < len(keys) < 11_000) == (True, True)


def test_48_watches_are_disturbed_by_no_other_key(serve):
    redis = serve("--shards", 1).redis()
    redis("WATCH", *range(48))
    redis.pipeline(("SET", f"other{number}", "v") for number in range(5000))
    assert redis.pipeline([("MULTI",), ("EXEC",)]) == ["OK", []]


def test_the_last_500_evaluated_scripts_are_kept(server):
    sources = [f"return {number}" for number in range(2000)]
    server.redis().pipeline(("EVAL", source, 0) for source in sources)
    assert ask(server, "SCRIPT", "EXISTS", *map(sha, sources)) == [0] * 1500 + [1] * 500
