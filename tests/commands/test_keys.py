import time

import pytest

from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.globs import matcher
from tests.support.servers import eventually


def test_expired_keys_are_freed_though_nobody_reads_them(redis):
    redis.pipeline(("SET", number, "v", "PX", 50) for number in range(5000))
    eventually(lambda: redis("DBSIZE") == 0)
    assert redis.info()["expired_keys"] == "5000"


@pytest.mark.parametrize("ahead", [60_000, 10**12, 2**62])
def test_a_deadline_comes_back_to_the_millisecond(redis, ahead):
    deadline = int(time.time() * 1000) + ahead
    redis("SET", "k", "v", "PXAT", deadline)
    assert set(redis.pipeline([("PEXPIRETIME", "k")] * 2000)) == {deadline}


def test_the_default_ttl_is_for_writes_that_name_none(serve):
    redis = serve("--ttl", "5m").redis()
    writes = [
        "SET a 1",
        "SETNX b 1",
        "MSET c 1",
        "INCR d",
        "APPEND e 1",
        "GETSET f 1",
        "SETRANGE g 0 1",
    ]
    redis.pipeline(
        line.split() for line in [*writes, "INCRBYFLOAT h 1", "SET i 1 KEEPTTL", "MSETNX j 1"]
    )
    assert all(250 < redis("TTL", key) <= 300 for key in "abcdefghij")
    redis.pipeline([("SET", "a", 1, "EX", 1000), ("PERSIST", "d"), ("INCR", "d")])
    assert (redis("TTL", "a") > 900, redis("TTL", "d")) == (True, -1)


def test_scan_and_keys_list_a_large_database(redis):
    keys = {b"key:%d" % number for number in range(5000)}
    redis.pipeline(("SET", key, "v") for key in keys)
    cursor, seen = redis("SCAN", 0)
    while cursor != b"0":
        cursor, more = redis("SCAN", cursor, "COUNT", 100)
        seen += more
    assert sorted(seen) == sorted(redis("KEYS", "*")) == sorted(keys)
    assert sorted(redis("KEYS", "key:499[0-2]")) == [b"key:4990", b"key:4991", b"key:4992"]


def test_randomkey_can_give_any_key_of_its_database(redis):
    redis.pipeline(("SET", number, "v") for number in range(3000))
    redis.pipeline([("SELECT", 1), ("MSET", "a", 1, "b", 2, "c", 3)])
    assert set(redis.pipeline([("RANDOMKEY",)] * 1000)) <= {b"a", b"b", b"c"}
    redis("SELECT", 0)
    assert len(set(redis.pipeline([("RANDOMKEY",)] * 1000))) > 500


def test_memory_usage_is_the_entrys_size(redis):
    redis("SET", "k" * 16, "v" * 32, "EX", 100)
    assert redis("MEMORY", "USAGE", "k" * 16) == 68


def test_a_value_that_can_never_fit_is_an_error_and_leaves_nothing_stale(serve):
    redis = serve("--max-bytes", "1MiB").redis()
    redis("SET", "k", "old")
    assert redis("SET", "k", "v" * 2**20, "GET").startswith("OOM the value is too large")
    assert redis("GET", "k") is None


def test_a_pattern_of_many_stars_does_not_take_exponential_time():
    assert not matcher(b"a*" * 500 + b"b")(b"a" * 10_000)
    with pytest.raises(CommandError, match="longer than 4096"):
        matcher(b"*" * 5000)
