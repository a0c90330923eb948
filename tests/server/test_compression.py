import json

import pytest

from hotset import SharedCache

DOCUMENT = [{"id": n, "name": f"user-{n}"} for n in range(300)]
TEXT = json.dumps(DOCUMENT, separators=(",", ":")).encode()


def test_commands_reply_as_they_do_without_it(serve, redis):
    compressing = serve("--compress-over", "1KiB").redis()
    writes = [
        ("SET", "k", TEXT),
        ("SETEX", "k", 1000, TEXT),
        ("GETSET", "k", TEXT),
        ("SETNX", "k", TEXT),
        ("MSET", "small", "v", "k", TEXT, "other", TEXT[::-1]),
    ]
    uses = [
        ("GET", "k"),
        ("MGET", "small", "k", "absent", "small", "other"),
        ("STRLEN", "k"),
        ("GETRANGE", "k", 5000, -3),
        ("APPEND", "k", "tail"),
        ("SETRANGE", "k", 7000, "patch"),
        ("GETEX", "k", "EX", 100),
        ("GETDEL", "k"),
        ("SET", "k", "v", "IFEQ", TEXT, "GET"),
        ("SET", "k", "v", "IFEQ", TEXT[::-1]),
        ("INCR", "k"),
        ("INCRBYFLOAT", "k", 1),
        ("EXPIRE", "k", 100),
        ("COPY", "k", "copy"),
        ("RENAME", "k", "copy"),
    ]
    for write in writes:
        for use in uses:
            commands = [("FLUSHALL",), write, ("MEMORY", "USAGE", "k"), use, ("MGET", "k", "copy")]
            ours, plain = compressing.pipeline(commands), redis.pipeline(commands)
            assert ours.pop(2) * 4 < plain.pop(2)
            assert ours == plain, (write[0], use[0])


@pytest.mark.usefixtures("store_dir")
def test_every_reader_gets_the_value(serve):
    server = serve("--name", "app", "--compress-over", "1KiB")
    http, redis = server.http(), server.redis()
    http("PUT", "/v1/cache/k", b'{"value":%b}' % TEXT, Content_Type="application/json")
    assert redis("MEMORY", "USAGE", "k") < len(TEXT) / 4
    assert redis("GET", "k") == http("GET", "/v1/cache/k").body == TEXT
    assert json.loads(server.line()("GET k").removeprefix("VALUE ")) == TEXT.decode()
    assert http("POST", "/v1/batch/get", {"keys": ["k"]}).json == {"values": {"k": DOCUMENT}}
    assert http("GET", "/v1/entry?key=k").json["preview"] == TEXT.decode()
    assert http("GET", "/v1/keys").json["keys"][0]["length"] == len(TEXT)
    with SharedCache("app") as cache:
        assert cache["k"] == DOCUMENT


def test_a_changed_value_stays_compressed(serve):
    redis = serve("--compress-over", "1KiB", "--max-bytes", "1MiB").redis()
    redis("SET", "k", "v" * 2**22)
    assert (redis("APPEND", "k", "!"), redis("SETRANGE", "k", 0, "?")) == (2**22 + 1, 2**22 + 1)
    assert redis("GET", "k") == b"?" + b"v" * (2**22 - 1) + b"!"


def test_it_can_be_turned_on_and_off_while_serving(serve):
    redis, sizes = serve().redis(), []
    for setting in "1KiB", "off":
        assert redis("CONFIG", "SET", "compress-over", setting) == "OK"
        redis("SET", setting, TEXT)
        sizes.append(redis("MEMORY", "USAGE", setting))
    assert (sizes[0] * 4 < sizes[1], redis("MGET", "1KiB", "off")) == (True, [TEXT, TEXT])


def test_the_limit_on_a_reply_counts_whole_values(serve):
    redis = serve("--compress-over", "1KiB", "--max-unread", "1MiB").redis()
    redis("SET", "k", "v" * 500_000)
    assert "max-unread" in redis("MGET", *["k"] * 10)
    assert redis("MGET", "k", "absent") == [b"v" * 500_000, None]
