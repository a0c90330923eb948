import datetime
import json
import marshal
import multiprocessing
import os
import pickle
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from hotset import CacheClosed, CounterOverflow, LockTimeout, SharedCache, cached
from hotset.caches import loading
from hotset.engine.store.audit import audit
from tests.support.servers import eventually
from tests.support.stores import is_sealed, sealed
from tests.support.workers import churn, stop_until, workers

pytestmark = pytest.mark.usefixtures("store_dir")


@pytest.fixture
def cache(store_dir):
    with SharedCache("app", max_bytes="4MiB") as cache:
        yield cache


MADE_WHILE_FROZEN = """
import sys, freezegun, hotset
with freezegun.freeze_time(sys.argv[1], auto_tick_seconds=int(sys.argv[2])):
    hotset.SharedCache("app", max_bytes="1MiB")
"""


@pytest.mark.parametrize(("date", "tick"), [("1999-01-01", "0"), ("2099-01-01", "10")])
def test_a_store_that_was_made_under_a_mocked_clock_keeps_real_time(date, tick):
    subprocess.run([sys.executable, "-c", MADE_WHILE_FROZEN, date, tick], check=True)
    with SharedCache("app") as cache:
        cache.set("long", "v", ttl=600)
        cache.set("short", "v", ttl=0.01)
        assert 500 < cache.ttl("long") <= 600
        eventually(lambda: "short" not in cache)


def test_text_and_bytes_are_one_key(cache):
    cache.set_many({"é": 1, b"\xff": 2})
    assert (cache["é".encode()], set(cache), 5 in cache) == (1, {"é", b"\xff"}, False)
    with pytest.raises(TypeError, match="str or bytes, not int"):
        cache[5] = 1


def test_one_keyspace_from_python(cache, serve):
    server, day = serve("--name", "app"), datetime.date.min
    redis, line, http = server.redis(), server.line(), server.http()
    for value, raw, body in [
        (b"\xff", b"\xff", b"\xff"),
        ("é", "é".encode(), '"é"'.encode()),
        (-5, b"-5", b"-5"),
        ({"a": [1.5, None]}, b'{"a":[1.5,null]}', b'{"a":[1.5,null]}'),
        (day, pickle.dumps(day), pickle.dumps(day)),
    ]:
        cache["k"] = value
        assert (redis("GET", "k"), http("GET", "/v1/cache/k").body) == (raw, body)
    redis("APPEND", "k", "")
    assert cache["k"] == pickle.dumps(day)
    cache["k"] = "two words"
    assert line("GET k") == 'VALUE "two words"'


def test_one_keyspace_into_python(cache, serve):
    server = serve("--name", "app")
    redis, http = server.redis(), server.http()
    redis.pipeline([("SET", "bytes", "5"), ("INCR", "counted"), ("SET", "pickle", pickle.dumps(1))])
    http("PUT", "/v1/cache/text", b"5", Content_Type="text/plain")
    http(
        "POST",
        "/v1/batch/set",
        '{"items": {"int": 5, "json": [1.0, 1e400, null], "big": 100000000000000000000}}',
    )
    expected = {"bytes": b"5", "counted": 1, "pickle": pickle.dumps(1), "text": "5", "int": 5}
    expected |= {"json": [1.0, float("inf"), None], "big": 10**20}
    assert repr(sorted(cache.items())) == repr(sorted(expected.items()))
    assert (cache["text"], redis.info()["keyspace_hits"]) == ("5", "1")


def test_a_value_that_holds_itself_is_pickled(cache):
    value = []
    value.append(value)
    cache["k"] = value
    found = cache["k"]
    assert found[0] is found


def test_the_serializer_is_for_other_objects(cache):
    with SharedCache("app", serializer=marshal) as other:
        other["k"] = {1, 2}
        assert (other["k"], other._db.get(b"k")[0]) == ({1, 2}, marshal.dumps({1, 2}))
    with pytest.raises(TypeError, match="must give bytes"):
        SharedCache("app", serializer=json)["k"] = (1,)


def test_a_counter_has_64_bits(cache):
    cache["n"] = 2**63 - 1
    for delta in 1, 2**64:
        with pytest.raises(CounterOverflow):
            cache.incr("n", delta)


def test_close_detaches_and_destroy_removes(cache, store_dir):
    cache["k"] = 1
    with SharedCache("app", ttl=5) as other:
        assert other["k"] == 1
    for use in lambda: other.get("k"), lambda: other.set("k", 1), other.stats, lambda: list(other):
        with pytest.raises(CacheClosed, match="is closed"):
            use()
    other.destroy()
    assert not list(store_dir.iterdir())
    with pytest.raises(CacheClosed, match="was destroyed"):
        cache.get_or_load("k", int)
    SharedCache("app")["new"] = 1
    cache.destroy()
    assert dict(SharedCache("app")) == {"new": 1}


def test_closing_under_other_threads_gives_them_an_error(cache):
    def work(_):
        with pytest.raises(CacheClosed):  # noqa: PT012
            while True:
                cache["k"] = cache.get("k", b"v" * 100_000)

    with ThreadPoolExecutor(4) as pool:
        outcomes = pool.map(work, range(4))
        eventually(lambda: cache.stats().hits > 100)
        cache.close()
        assert list(outcomes) == [None] * 4


def test_it_sweeps_with_no_server(cache):
    cache.set("k", 1, ttl=0.01)
    eventually(lambda: cache._db.store.statistics().expirations == 1)


def load_slowly(cache):
    def load():
        cache.incr("loads")
        time.sleep(0.3)
        return os.getpid()

    return cache.get_or_load("k", load), cache.ttl("k") > 100


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_share_one_load(cache, method):
    handle = SharedCache("app", ttl=500)
    with ProcessPoolExecutor(4, multiprocessing.get_context(method)) as pool:
        assert set(pool.map(load_slowly, [handle] * 8)) == {(cache["k"], True)}
    assert cache["loads"] == 1


def load_for_ever(cache, leaves_child=False):
    def load():
        if leaves_child and not os.fork():
            eventually(lambda: "k" in cache, seconds=60)
            os._exit(0)
        cache["started"] = 1
        time.sleep(100)

    cache.get_or_load("k", load)


@pytest.mark.parametrize("leaves_child", [False, True])
def test_a_dead_holders_load_is_taken_over(cache, leaves_child):
    with workers(load_for_ever, (cache, leaves_child)) as (holder,), ThreadPoolExecutor(1) as pool:
        eventually(lambda: "started" in cache)
        waiter = pool.submit(cache.get_or_load, "k", lambda: "mine")
        with pytest.raises(TimeoutError):
            waiter.result(0.1)
        holder.kill()
        assert waiter.result(20) == "mine"


def test_a_stopped_holder_is_not_waited_for_without_end(cache, monkeypatch):
    monkeypatch.setattr(loading, "LEASE_SECONDS", 0.1)
    with workers(load_for_ever, (cache,)):
        eventually(lambda: "started" in cache)
        assert cache.get_or_load("k", lambda: "mine") == cache["k"] == "mine"


@pytest.mark.parametrize("command", ["DEL k", "SET k v", "GETDEL k", "FLUSHALL"])
def test_a_clients_write_beats_a_load(cache, serve, command):
    redis = serve("--name", "app").redis()
    cache.get_or_load("k", lambda: (redis(*command.split()), "loaded"))
    assert cache.get("k") in (None, b"v")


def test_keys_are_the_same_in_every_process(tmp_path):
    (tmp_path / "script.py").write_text("""
import dataclasses, datetime, decimal, enum, os, pathlib, uuid
from hotset import SharedCache, cached

Colour = enum.Enum("Colour", "RED GREEN")
Point = dataclasses.make_dataclass("Point", ["x", "y"])

@cached(SharedCache("app"))
def function(*args, **kwargs):
    return os.getpid() if "x" not in {"a", "b", "c"} else 0

words = list({"alpha", "beta", "gamma", "delta", "epsilon"})
print(function(
    set(words), dict.fromkeys(words), Colour.RED, Point(1, {*words}), decimal.Decimal("1.0"),
    datetime.datetime(2020, 1, 1), uuid.UUID(int=1), pathlib.Path("a"), **dict.fromkeys(words),
))
""")
    command = [sys.executable, tmp_path / "script.py"]
    outputs = {
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "123"
    }
    assert len(outputs) == 1


def test_closures_over_different_objects_differ_between_processes(tmp_path):
    (tmp_path / "script.py").write_text("""
import os, sys, threading
from hotset import SharedCache, cached

class Client:
    def __init__(self, tenant):
        self.settings, self.lock = {"tenant": tenant, "socket": object()}, threading.Lock()
    def who(self):
        return self.settings["tenant"]

def make(client, cache):
    return cached(cache)(lambda: [client.who(), cache.incr("calls")])

cache, client = SharedCache("app"), Client(sys.argv[1])
print(cached(cache)(client.who)(), *make(client, cache)())
""")
    command = [sys.executable, tmp_path / "script.py"]
    outputs = [subprocess.check_output([*command, tenant], text=True) for tenant in "aba"]
    assert outputs == ["a a 1\n", "b b 2\n", "a a 1\n"]


def test_a_server_on_a_destroyed_store_stops(cache, serve):
    server = serve("--name", "app")
    cache.destroy()
    assert (server.process.wait(20), "was destroyed" in server.log) == (1, True)


def test_an_objects_address_is_no_key(cache):
    with pytest.raises(TypeError, match="'x': the type object has no key that is the same"):
        cached(cache)(lambda x: 1)(object())


def rewrite(seed):
    cache, chance = SharedCache("app"), random.Random(seed)
    while True:
        key = b"%d" % chance.randrange(50)
        cache[key] = sealed(key, chance.randbytes(1) * chance.choice([40, 41, 900]))
        cache.set_many({b"bulk%d" % n: b"v" * 40 for n in range(chance.randrange(2) * 400)})
        cache.delete_many(b"bulk%d" % n for n in range(chance.randrange(2) * 400))


def test_reads_without_the_lock_are_never_torn_and_never_miss(policy):
    cache, keys = (
        SharedCache("app", max_bytes="2MiB", shards=2, policy=policy),
        [b"%d" % n for n in range(50)],
    )
    cache.set_many({key: sealed(key, b"") for key in keys})
    with workers(rewrite, (1,)) as (writer,):
        assert all(is_sealed(key, cache[key]) for _ in range(10_000) for key in keys)
        assert writer.is_alive()
        assert cache.stats().hits == 500_000


def test_reads_without_the_lock_still_keep_a_key(cache):
    with SharedCache("lru", max_entries=4000, shards=4) as cache:
        hot = [f"hot{n}" for n in range(100)]
        cache.set_many(dict.fromkeys(hot, 1))
        for number in range(20_000):
            cache[str(number)] = 1
            if number % 2000 == 0:
                assert [cache.get(key) for key in hot] == [1] * 100


def test_a_stopped_process_gives_a_timeout_and_a_killed_one_nothing():
    cache = SharedCache("app", max_bytes="4MiB", shards=1)
    with workers(churn, (1, 10**7, (1_000_000,))) as (worker,):
        with pytest.raises(LockTimeout):
            stop_until(worker, cache._db.store, lambda: cache.get("absent"))
        os.kill(worker.pid, signal.SIGKILL)
        cache["k"] = 1
    store = cache._db.store
    cache.close()
    audit(store)


def test_another_librarys_argument_is_answered_with_ours():
    with pytest.raises(TypeError, match="Write max_bytes= instead"):
        SharedCache("app", size_limit=2**20)
