"""Single flight between the processes of a store."""

import asyncio
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from hotset import Cache, SharedCache
from hotset.caches.loading import Flight
from hotset.caches.shared.claims import MOST_BYTE_LOCKS
from tests.support.servers import eventually
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")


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


def load_for_ever(cache, leaves_child=False, timeout=60):
    def load():
        if leaves_child and not os.fork():
            eventually(lambda: "k" in cache, seconds=60)
            os._exit(0)
        cache["started"] = 1
        time.sleep(100)

    cache.get_or_load("k", load, load_timeout=timeout)


@pytest.mark.parametrize("leaves_child", [False, True])
def test_a_dead_holders_load_is_taken_over(cache, leaves_child):
    with workers(load_for_ever, (cache, leaves_child)) as (holder,), ThreadPoolExecutor(1) as pool:
        eventually(lambda: "started" in cache)
        waiter = pool.submit(cache.get_or_load, "k", lambda: "mine")
        with pytest.raises(TimeoutError):
            waiter.result(0.1)
        holder.kill()
        assert waiter.result(20) == "mine"


def test_a_stopped_holder_is_not_waited_for_without_end(cache):
    with workers(load_for_ever, (cache,)):
        eventually(lambda: "started" in cache)
        assert cache.get_or_load("k", lambda: "mine", load_timeout=0.1) == cache["k"] == "mine"


@pytest.mark.parametrize("command", ["DEL k", "SET k v", "GETDEL k", "FLUSHALL"])
def test_a_clients_write_beats_a_load(cache, serve, command):
    redis = serve("--name", "app").redis()
    cache.get_or_load("k", lambda: (redis(*command.split()), "loaded"))
    assert cache.get("k") in (None, b"v")


def test_hung_holders_claim_ends_at_its_own_load_timeout(cache):
    with workers(load_for_ever, (cache, False, 0.05)):
        eventually(lambda: "started" in cache)
        assert cache.get_or_load("k", lambda: "mine", load_timeout=None) == "mine"


MANY = [f"k{number}" for number in range(2 * MOST_BYTE_LOCKS)]


class Burst:
    """Loads that all last until `leave`. They count outside the store, to trip no watch."""

    def __init__(self, cache):
        self.cache = cache
        self.started, self.leave = multiprocessing.Value("i"), multiprocessing.RawValue("b")

    def run(self, keys):
        async def load():
            with self.started.get_lock():
                self.started.value += 1
            await leave.wait()
            return os.getpid()

        async def main():
            loads = asyncio.gather(*(self.cache.aget_or_load(key, load) for key in keys))
            while not self.leave.value:
                await asyncio.sleep(0.01)
            leave.set()
            await loads

        leave = asyncio.Event()
        asyncio.run(main())

    @contextmanager
    def processes(self, *key_lists):
        """Gives a process for each list, once every key is being loaded. They are killed after."""
        with workers(self.run, *([keys] for keys in key_lists)) as holders:
            eventually(lambda: self.started.value >= len(set().union(*key_lists)))
            yield holders


def can_claim(cache, key):
    flight = Flight(None)
    try:
        return cache._claim(key, flight, force=False)
    finally:
        cache._unclaim(key, flight)


def test_thousands_of_claims_exclude_only_their_own_keys_and_take_few_locks(cache, store_dir):
    burst, keys = Burst(cache), [f"k{number}" for number in range(3000)]
    with burst.processes(keys) as (holder,):
        assert not any(can_claim(cache, key) for key in keys)
        assert all(can_claim(cache, f"other {key}") for key in keys)
        descriptors = [each.read_text() for each in Path(f"/proc/{holder.pid}/fdinfo").iterdir()]
        assert "".join(descriptors).count("OFDLCK ADVISORY  WRITE") == MOST_BYTE_LOCKS + 1
        burst.leave.value = True
        holder.join(20)
    assert cache.get_many(keys) == dict.fromkeys(keys, holder.pid)
    assert len(list(store_dir.iterdir())) == 1


def test_overflow_claims_end_with_their_process_and_can_be_taken_again(cache):
    with Burst(cache).processes(MANY):
        pass
    assert all(can_claim(cache, key) for key in MANY)
    with Burst(cache).processes(MANY):
        assert not any(can_claim(cache, key) for key in MANY)


def test_destroying_a_store_removes_the_overflow_claims_of_the_dead(store_dir):
    cache = SharedCache("own")
    with Burst(cache).processes(MANY):
        assert len(list(store_dir.iterdir())) == 2
    cache.destroy()
    assert list(store_dir.iterdir()) == []


def test_two_processes_with_overflow_claims_load_each_key_once(cache):
    burst, keys = Burst(cache), [f"k{number}" for number in range(4 * MOST_BYTE_LOCKS)]
    with burst.processes(keys, keys[::-1]) as holders:
        burst.leave.value = True
        for holder in holders:
            holder.join(20)
    assert (burst.started.value, [each.exitcode for each in holders]) == (len(keys), [0, 0])


def test_folder_that_others_can_write_is_not_used_for_claims(cache):
    (folder := cache._path.with_suffix(".claims")).mkdir()
    folder.chmod(0o777)
    with Burst(cache).processes(MANY):
        assert not any(can_claim(cache, key) for key in MANY)
        assert list(folder.iterdir()) == []


@pytest.mark.parametrize("keys", [20_000, 1])
@pytest.mark.parametrize("kind", ["Cache", "SharedCache"])
def test_twenty_thousand_calls_at_once_run_one_load_for_each_key_and_store_it(kind, keys):
    cache, runs = Cache(None) if kind == "Cache" else SharedCache("many"), []

    async def load():
        runs.append(await asyncio.sleep(0))
        return 1

    async def main():
        return await asyncio.gather(
            *(cache.aget_or_load(str(n % keys), load) for n in range(20_000))
        )

    assert (sum(asyncio.run(main())), len(runs), len(cache)) == (20_000, keys, keys)


def test_value_that_was_read_without_the_claim_goes_to_no_later_caller(cache):
    """Another process holds the claim, and stores a value that is then deleted."""
    peek, later = cache._peek_readable, []

    def peek_and_be_overtaken(key):
        monkeypatch.undo()
        cache["k"] = "old"
        found = peek(key)
        del cache["k"]
        later.append(pool.submit(cache.get_or_load, "k", lambda: "new"))
        eventually(lambda: cache._flights[key]._wakers)
        return found

    with ThreadPoolExecutor(1) as pool, pytest.MonkeyPatch.context() as monkeypatch:
        pool.submit(int).result()  # without the GIL, a thread that a load starts is a part of it
        monkeypatch.setattr(cache, "_claim", lambda *_, **__: False)
        monkeypatch.setattr(cache, "_peek_readable", peek_and_be_overtaken)
        assert (cache.get_or_load("k", int), later[0].result(20)) == ("old", "new")
