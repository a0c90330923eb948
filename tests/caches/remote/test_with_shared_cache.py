"""A RemoteCache on a hotset server, and a SharedCache on the same store."""

import asyncio

import pytest

from hotset import SharedCache

# With what a plain GET gives after a RemoteCache wrote each, which is all that older ones read.
VALUES = [
    ("é", b"\xffHS\x01t\xc3\xa9"),
    ("", b"\xffHS\x01t"),
    ("12", b"\xffHS\x01t12"),
    ("x" * 5000, b"\xffHS\x01t" + b"x" * 5000),
    ({"a": [1.5, None]}, b'\xffHS\x01j{"a":[1.5,null]}'),
    (True, b"\xffHS\x01jtrue"),
    (None, b"\xffHS\x01jnull"),
    (2**70, b"\xffHS\x01j%d" % 2**70),
    (12, b"12"),
    (-(2**63), b"%d" % -(2**63)),
    (b"\x00raw", b"\x00raw"),
    (b"\xffHS\x01tbytes", b"\xffHS\x01b\xffHS\x01tbytes"),
]


@pytest.fixture
def door(serve, store_dir):
    return serve("--name", "app", "--compress-over", "1KiB")


@pytest.fixture
def shared(door):
    with SharedCache("app") as cache:
        yield cache


@pytest.fixture
def remote(door, connect):
    return connect(f"redis://{door.address}", prefix="")


def test_a_SharedCache_reads_what_a_RemoteCache_writes(door, shared, remote):
    plain = door.redis()
    for value, stored in VALUES:
        shared.clear()
        remote["set"] = value
        remote.add("add", value)
        remote.get_or_load("load", lambda value=value: value)
        asyncio.run(remote.aset("aset", value))
        for key in "set", "add", "load", "aset":
            assert (repr(shared[key]), plain("GET", key)) == (repr(value), stored)
        assert set(map(repr, shared.get_many(shared).values())) == {repr(value)}


def test_a_RemoteCache_reads_what_a_SharedCache_writes(shared, remote):
    for number, (value, _) in enumerate(VALUES):
        shared.set_many(dict.fromkeys([key := str(number), "other"], value))
        found = remote[key], remote[key], dict(remote.items())[key], remote.pop(key)
        shared[f"a{key}"] = value
        found += asyncio.run(remote.aget(f"a{key}", "missing")), shared["other"]
        assert set(map(repr, found)) == {repr(value)}


@pytest.mark.parametrize("ttl", [None, 100])
def test_both_count_on_one_integer(door, shared, connect, ttl):
    remote = connect(f"redis://{door.address}", prefix="", ttl=ttl)
    assert (remote.incr("n"), shared["n"], shared.incr("n"), remote["n"]) == (1, 1, 2, 2)


def test_bytes_that_only_begin_like_an_envelope_are_read_as_they_are(door, shared):
    for data in b"\xffHS\x01t\xff", b"\xffHS\x01j{", b"\xffHS\x01", b"\xffHS\x02tnewer":
        door.redis()("SET", "k", data)
        assert shared["k"] == data


def test_the_typed_commands(redis):
    assert (redis("GETTYPED", "k"), redis("GETDELTYPED", "k")) == (None, None)
    redis("SET", "bytes", 7)
    redis("SETINT", "integer", 7, "EX", 100)
    assert (redis("SETINT", "integer", 8, "NX"), redis("TTL", "integer") > 0) == (None, True)
    assert (redis("GETTYPED", "bytes"), redis("GETDELTYPED", "integer")) == ([0, b"7"], [2, b"7"])
    assert "not an integer" in str(redis("SETINT", "integer", "07"))
    assert redis("EXISTS", "integer") == 0
