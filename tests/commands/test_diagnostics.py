import io
import re
import time

import pytest

from hotset.insight.traces import read_trace
from tests.support.clients import Error, encode
from tests.support.servers import eventually

SECRET = "hunter2"


def monitor_of(server, *greeting):
    monitor = server.redis()
    assert set(monitor.pipeline([*greeting, ["MONITOR"]])) == {"OK"}
    return monitor


def until_end(monitor):
    """What was shown before the command ECHO end, without the times and addresses."""
    lines = []
    while not (line := monitor.read()).endswith('"ECHO" "end"'):
        lines.append(re.sub(r"^\d+\.\d{6} \[(\d+) (?:127.0.0.1:\d+|(http))\]", r"\1\2", line))
    return lines


def test_monitor_shows_what_valkeys_does(server, valkey):
    commands = [
        ("SET", b'a "b"\\\r\n\t\a\b\x00\x1b\xff', "é", "px", 100_000),
        ("SELECT", 3),
        ("mget", "", "k"),
        ("INCRBY", "k", "many"),
        ("NOSUCH", "k"),
        ("GET",),
        ("CONFIG", "GET", "save"),
        ("SELECT", 0),
        ("FLUSHALL",),
        ("ECHO", "end"),
    ]
    feeds = []
    for each in server, valkey:
        monitor = monitor_of(each)
        each.redis().pipeline(commands)
        feeds.append(until_end(monitor))
    valkey.close_clients()
    assert (feeds[0], len(feeds[0])) == (feeds[1], 6)


def test_monitors_see_every_protocol_until_reset(server, redis):
    monitors = [monitor_of(server) for _ in range(3)]
    server.line()("SET k v")
    server.http()("PUT", "/v1/cache/k?ttl=5000", b"w")
    server.http()("GET", "/v1/cache/k")
    redis("ECHO", "end")
    expected = ['0 "SET" "k" "v"', '0http "SET" "k" "w" "PX" "5000"', '0http "GET" "k"']
    assert [until_end(monitor) for monitor in monitors] == [expected] * 3
    assert monitors[0]("RESET") == "RESET"
    redis("PING")
    assert monitors[0]("ECHO", "only this") == b"only this"


def test_monitor_cuts_a_long_value_whose_size_a_trace_still_gets(server, redis):
    monitor = monitor_of(server)
    redis.pipeline([("SET", "k", b"\xff" * 2**23), ("STRLEN", "k"), ("GET", "absent")])
    lines = [monitor.read() for _ in range(3)]
    assert (len(lines[0]) < 2**21, lines[0].endswith('more bytes)"')) == (True, True)
    assert read_trace(io.BytesIO("\n".join(lines).encode()))[0].sizes[0] == 2**23


def test_a_monitor_that_does_not_read_is_dropped(serve):
    server = serve("--max-unread", "1MiB")
    monitor_of(server)
    redis = server.redis()
    eventually(
        lambda: redis("SET", "k", "v" * 200_000) and "max-unread-pushes behind" in server.log
    )
    eventually(lambda: redis.info()["connected_clients"] == "1")


def test_the_slow_log_keeps_the_newest_shortened(serve):
    redis = serve("--slowlog-log-slower-than", 0, "--slowlog-max-len", 2).redis()
    redis("CLIENT", "SETNAME", "worker")
    redis("SET", "k", "v" * 200)
    redis("DEL", *range(40))
    (number, when, microseconds, words, address, name), older = redis("SLOWLOG", "GET")
    assert (number, older[0], name, address.startswith(b"127.0.0.1:")) == (2, 1, b"worker", True)
    assert (when, microseconds < 20e6) == (pytest.approx(time.time(), abs=60), True)
    assert (len(words), words[-2:]) == (32, [b"29", b"... (10 more arguments)"])
    assert older[3] == [b"SET", b"k", b"v" * 128 + b"... (72 more bytes)"]
    assert (redis("SLOWLOG", "LEN"), len(redis("SLOWLOG", "GET", 1))) == (2, 1)
    assert isinstance(redis("SLOWLOG", "GET", -2), Error)
    redis("CONFIG", "SET", "slowlog-log-slower-than", -1)
    assert (redis("SLOWLOG", "RESET"), redis("SLOWLOG", "LEN")) == ("OK", 0)


def test_only_slow_requests_are_logged(serve):
    redis = serve("--slowlog-log-slower-than", 60_000_000).redis()
    assert redis.pipeline([("SET", "k", "v"), ("KEYS", "*"), ("SLOWLOG", "LEN")])[-1] == 0


def test_each_request_of_a_pipeline_is_counted_under_its_own_command(redis):
    redis("SET", "text", "v")
    runs = [["GET", "k"]] * 70 + [["GET"]] + [["INCR", "n"], ["INCR", "n"], ["INCR", "text"]] * 20
    redis.pipeline([*runs, ["INCR", "n"], ["INCR"], ["SET", "k", "v"], ["SET", "k", "v"]])
    text = redis("INFO", "commandstats").decode()
    counts = re.findall(r"_(\w+):calls=(\d+),.*rejected_calls=(\d+),failed_calls=(\d+)", text)
    assert {name: " ".join(rest) for name, *rest in counts} == {
        "get": "70 1 0",
        "incr": "61 1 20",
        "set": "3 0 0",
    }


def test_a_slow_request_among_quick_ones_of_its_kind_is_logged_by_name(serve):
    server = serve("--max-bytes", "512MiB", "--memcached-port", 0)
    redis = server.redis()
    redis("SETRANGE", "big", 150_000_000, "v")
    server.memcached()("\r\n".join(f"append {key} 0 0 1\r\nv" for key in ("a", "big", "b", "c")))
    assert [b"append", b"big"] in [entry[3][:2] for entry in redis("SLOWLOG", "GET")]


def test_commandstats_count_calls_failures_and_refusals(server, redis):
    redis.pipeline([("SET", "k", "v"), ("INCR", "k"), ("INCR", "n"), ("INCR",), ("CLIENT", "ID")])
    server.line()("INCR n")
    assert "cmdstat_incr" not in redis.info()
    text = redis("INFO", "commandstats", "latencystats").decode()
    pattern = r"cmdstat_{}:calls={},usec=\d+,usec_per_call=[\d.]+,rejected_calls={},failed_calls={}"
    assert re.search(pattern.format("incr", 3, 1, 1), text)
    assert re.search(pattern.format(r"client\|id", 1, 0, 0), text)
    assert re.search(r"latency_percentiles_usec_set:p50=[\d.]+,p99=[\d.]+,p99.9=[\d.]+", text)
    name, (_, calls, _, histogram) = redis("LATENCY", "HISTOGRAM", "INCR", "nosuch")
    assert (name, calls, histogram[-1]) == (b"incr", 3, 3)
    redis("CONFIG", "RESETSTAT")
    assert b"cmdstat_incr" not in redis("INFO", "commandstats")


def test_hotkeys(redis):
    redis("SELECT", 2)
    redis.pipeline([("GET", "warm"), *[("INCR", "hot")] * 4] * 4)
    first, second = redis("HOTKEYS")
    assert (first[:4], second[1]) == ([b"key", b"hot", b"db", 2], b"warm")
    assert (len(redis("HOTKEYS", 1)), isinstance(redis("HOTKEYS", 0), Error)) == (1, True)


def test_a_password_is_shown_nowhere(serve):
    server = serve("--password", SECRET, "--slowlog-log-slower-than", 0, "--log-level", "debug")
    monitor, redis, http = monitor_of(server, ["AUTH", SECRET]), server.redis(), server.http()
    redis.pipeline(
        [
            ("AUTH", SECRET),
            ("auth", "default", SECRET),
            ("AUTH", SECRET, "default"),
            ("AUTH", "too", "many", SECRET),
            ("AUHT", SECRET),
            ("HELLO", 2, "AUTH", "default", SECRET),
            ("HELLO", "AUTH", "default", SECRET),
            ("HELLO", SECRET),
            ("CONFIG", "SET", "requirepass", SECRET),
            ("config", "set", "timeout", 0, "PASSWORD", SECRET),
            ("CONFIG", "SET", "masterauth", SECRET),
            ("CONFIG", "SET", "timeout", "requirepass", SECRET),
            ("CONFIG", "SET", SECRET, "requirepass"),
            ("CONFIG", "SETT", "requirepass", SECRET),
        ]
    )
    server.line()(f"AUTH {SECRET}")
    bearer = {"Authorization": f"Bearer {SECRET}"}
    http("GET", f"/v1/cache/k?password={SECRET}", **bearer)
    redis.send(encode("ECHO", "end"))
    shown = [redis.read(), until_end(monitor), redis("SLOWLOG", "GET", -1)]
    assert str(shown[1]).count("(redacted)") > 5 < str(shown[2]).count("(redacted)")
    shown += [redis("INFO", "everything"), redis("HOTKEYS"), redis("CLIENT", "LIST"), server.log]
    assert SECRET not in str([*shown, http("GET", "/metrics", **bearer).body])
