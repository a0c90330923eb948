import asyncio
import collections
import contextlib
import os
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import RecursiveLoad
from tests.caches.conftest import CROSS_PROCESS_KINDS
from tests.support.servers import eventually

ALSO_REMOTE = True


class Query:
    """A loader that records its calls, and can be made to wait."""

    def __init__(self, *, waits=False, absent=(), error=None):
        self.calls, self.absent, self.error = [], absent, error
        self.entered, self.open = threading.Event(), threading.Event()
        if not waits:
            self.open.set()

    def __call__(self, keys):
        self.calls.append(keys)
        self.entered.set()
        assert self.open.wait(20)
        if self.error:
            raise self.error
        return {key: key.upper() for key in keys if key not in self.absent}


@pytest.fixture(params=["thread", "task"])
def load_many(request, cache):
    if request.param == "thread":
        return cache.get_or_load_many
    return lambda *arguments, **options: asyncio.run(cache.aget_or_load_many(*arguments, **options))


@pytest.fixture
def pool():
    with ThreadPoolExecutor(6) as pool:
        yield pool


def wait_for_waiter(cache, key):
    eventually(lambda: cache._flights[cache._flight_key(key)]._wakers)


def test_only_the_missing_keys_are_loaded_and_all_come_in_order(cache, clock, load_many):
    cache["b"], query = None, Query(absent=["x"])
    found = load_many(iter("cbxac"), query, ttl=500)
    assert list(found.items()) == [("c", "C"), ("b", None), ("a", "A")]
    assert (cache.ttl("a"), "x" in cache, cache._flights) == (clock.about(500), False, {})
    assert (load_many(["a", "x"], query), load_many([], query)) == ({"a": "A"}, {})
    assert query.calls == [["c", "x", "a"], ["x"]]


def test_a_key_that_was_not_asked_for_is_neither_stored_nor_made_up(cache, load_many):
    assert load_many(["a", "b"], lambda _: collections.defaultdict(int, a=1, z=2)) == {"a": 1}
    assert list(cache) == ["a"]


@pytest.mark.parametrize(
    ("keys", "loader", "cause"),
    [("ab", dict, "collection"), (["a"], list, "must give a mapping")],
)
def test_a_mistake_is_named_and_leaves_the_keys_free(cache, load_many, keys, loader, cause):
    with pytest.raises(TypeError, match=cause):
        load_many(keys, loader)
    assert load_many(["a"], Query()) == {"a": "A"}


def test_an_async_loader_is_awaited_and_is_refused_in_a_thread(cache):
    async def query(keys):
        await asyncio.sleep(0)
        return dict.fromkeys(keys, 1)

    with pytest.raises(TypeError, match="needs aget_or_load_many"):
        cache.get_or_load_many(["a"], query)
    assert asyncio.run(cache.aget_or_load_many(["a"], query)) == {"a": 1}


def test_batches_and_single_loads_share_the_keys_that_they_have_in_common(cache, load_many, pool):
    first, second = Query(waits=True, absent=["x"]), Query()
    leader = pool.submit(load_many, ["a", "b", "x"], first)
    assert first.entered.wait(20)
    single = pool.submit(cache.get_or_load, "a", pytest.fail)
    other = pool.submit(load_many, ["b", "c", "x"], second)
    wait_for_waiter(cache, "a")
    wait_for_waiter(cache, "b")
    first.open.set()
    assert (leader.result(), single.result()) == ({"a": "A", "b": "B"}, "A")
    assert (other.result(), second.calls) == ({"b": "B", "c": "C"}, [["c"]])


def test_a_failure_reaches_the_waiters_and_is_not_cached(cache, load_many, pool):
    query = Query(waits=True, error=KeyError("down"))
    leader = pool.submit(load_many, ["a", "b"], query)
    assert query.entered.wait(20)
    waiter = pool.submit(load_many, ["b"], pytest.fail)
    wait_for_waiter(cache, "b")
    query.open.set()
    assert leader.exception() is waiter.exception() is query.error
    assert load_many(["a", "b"], Query()) == {"a": "A", "b": "B"}


def test_a_write_or_a_delete_during_the_load_wins_for_its_key_alone(cache, load_many):
    def query(keys):
        cache["a"] = "newer"
        cache.delete("b")
        return dict.fromkeys(keys, "loaded")

    assert load_many(["a", "b", "c"], query) == dict.fromkeys("abc", "loaded")
    assert dict(cache.items()) == {"a": "newer", "c": "loaded"}


def test_a_loader_may_load_other_keys_but_not_its_own(cache, load_many):
    assert load_many(["a"], lambda _: {"a": cache.get_or_load("b", lambda: 1)}) == {"a": 1}
    with pytest.raises(RecursiveLoad):
        load_many(["c", "d"], lambda _: cache.get_or_load_many(["e", "d"], Query()))
    assert cache._flights == {}


def test_a_load_that_hangs_is_waited_for_only_until_the_timeout(load_many, pool):
    hung = Query(waits=True)
    leader = pool.submit(load_many, ["a", "b"], hung)
    assert hung.entered.wait(20)
    assert load_many(["a", "b"], Query(), load_timeout=0.05) == {"a": "A", "b": "B"}
    hung.open.set()
    assert leader.result() == {"a": "A", "b": "B"}


def test_cancelling_the_caller_does_not_cancel_the_load(cache):
    async def main():
        entered, is_open = asyncio.Event(), asyncio.Event()

        async def query(keys):
            entered.set()
            await is_open.wait()
            return dict.fromkeys(keys, 1)

        leader = asyncio.create_task(cache.aget_or_load_many(["a", "b"], query))
        await entered.wait()
        leader.cancel()
        await asyncio.wait([leader])
        is_open.set()
        return await cache.aget_or_load_many(["a", "b"], pytest.fail)

    assert asyncio.run(main()) == {"a": 1, "b": 1}


def test_overlapping_batches_in_any_order_load_each_key_once(load_many, pool):
    query, keys = Query(), [f"k{number}" for number in range(60)]
    batches = [random.Random(seed).sample(keys, 30) for seed in range(12)]
    for batch, found in zip(batches, pool.map(load_many, batches, [query] * 12), strict=True):
        assert found == {key: key.upper() for key in batch}
    assert set(collections.Counter(key for call in query.calls for key in call).values()) == {1}


@pytest.mark.parametrize("kind", CROSS_PROCESS_KINDS)
def test_text_and_bytes_are_one_key_and_a_result_that_cannot_be_stored_is_returned(
    cache, load_many
):
    lock = threading.Lock()
    found = load_many(["a", b"a", "lock"], lambda keys: dict(zip(keys, [1, lock], strict=True)))
    assert (found, cache.get("a")) == ({"a": 1, b"a": 1, "lock": lock}, 1)


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("kind", ["SharedCache", "RemoteCache-Valkey"])
def test_a_value_that_cannot_be_read_is_loaded_again(cache, load_many):
    cache.set_many({"a": Unreadable(), "b": 1})
    assert load_many(["a", "b"], Query()) == {"a": "A", "b": 1}


@pytest.mark.parametrize("kind", ["SharedCache", "RemoteCache-Valkey"])
@pytest.mark.parametrize("dies", [False, True])
def test_another_processes_keys_are_waited_for_and_taken_over_if_it_dies(cache, dies, monkeypatch):
    monkeypatch.setattr("hotset.caches.remote.claims.CLAIM_MS", 1500 if dies else 5000)

    def theirs(keys):
        cache["entered"] = True
        eventually(lambda: "c" in cache)
        if dies:
            os.kill(os.getpid(), signal.SIGKILL)
        return dict.fromkeys(keys, "theirs")

    if not (child := os.fork()):
        try:
            cache.get_or_load_many(["a", "b"], theirs)
        finally:
            os._exit(0)
    eventually(lambda: "entered" in cache)
    found = cache.get_or_load_many(["a", "b", "c"], query := Query())
    os.waitpid(child, 0)
    assert found == {"a": "A" if dies else "theirs", "b": "B" if dies else "theirs", "c": "C"}
    assert query.calls[0] == ["c"]


@pytest.mark.parametrize("kind", ["SharedCache", "RemoteCache-Valkey"])
def test_a_batch_keeps_no_flight_but_those_of_the_keys_that_it_is_loading(cache, load_many):
    def theirs():
        cache["entered"] = True
        eventually(lambda: "go on" in cache)
        return "theirs"

    def query(keys):
        assert list(cache._flights) == [b"a"]
        cache["go on"] = True
        return {"a": cache.get_or_load("b", pytest.fail)}

    if not (child := os.fork()):
        try:
            cache.get_or_load("b", theirs)
        finally:
            os._exit(0)
    try:
        eventually(lambda: "entered" in cache)
        assert load_many(["a", "b"], query) == {"a": "theirs", "b": "theirs"}
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def test_thousands_of_keys_are_all_stored(cache):
    keys = [f"k{number}" for number in range(1200)]
    cache.get_or_load_many(keys, query := Query())
    assert (len(query.calls), len(cache.get_many(keys))) == (1, 1200)


@pytest.mark.parametrize("kind", ["RemoteCache-Valkey"])
@pytest.mark.parametrize("error", [None, KeyError(), KeyboardInterrupt()])
def test_a_hundred_keys_take_as_many_round_trips_as_one(cache, error, monkeypatch):
    trips, run_all = [], type(cache._servers).run_all
    cache.get("so that it is connected")
    monkeypatch.setattr(type(cache._servers), "run_all", lambda *a: trips.append(1) or run_all(*a))
    counts = []
    for keys in ["one"], [f"k{number}" for number in range(100)]:
        trips.clear()
        with contextlib.suppress(KeyError, KeyboardInterrupt):
            cache.get_or_load_many(keys, Query(error=error))
        counts.append(len(trips))
    assert 2 < counts[0] == counts[1]
