import asyncio
import contextvars
import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import RecursiveLoad
from tests.support.servers import eventually

ALSO_REMOTE = True


@pytest.fixture
def pool():
    with ThreadPoolExecutor(12) as pool:
        yield pool


class Gate:
    """A loader that waits to be let through."""

    def __init__(self, outcome="loaded"):
        self.outcome, self.calls = outcome, 0
        self.entered, self.open = threading.Event(), threading.Event()

    def __call__(self):
        self.calls += 1
        self.entered.set()
        assert self.open.wait(20)
        if isinstance(self.outcome, BaseException):
            raise self.outcome
        return self.outcome


def ask_at_once(pool, cache, gate, count=8):
    futures = [pool.submit(cache.get_or_load, "k", gate) for _ in range(count)]
    assert gate.entered.wait(20)
    (flight,) = cache._flights.values()
    eventually(lambda: len(flight._wakers or ()) == count - 1)
    gate.open.set()
    return futures


@pytest.mark.parametrize("value", [None, False, [], "v"])
def test_many_threads_cause_one_load(cache, pool, value):
    gate = Gate(value)
    assert [future.result() for future in ask_at_once(pool, cache, gate)] == [value] * 8
    assert (cache.get_or_load("k", gate), gate.calls, cache._flights) == (value, 1, {})
    assert (cache.stats().hits, cache.stats().misses) == (1, 8)


def test_a_failure_reaches_all_waiters_and_is_not_cached(cache, clock, pool):
    gate = Gate(KeyError("down"))
    assert {future.exception() for future in ask_at_once(pool, cache, gate)} == {gate.outcome}
    assert (gate.calls, cache.get_or_load("k", lambda: 2, ttl=500)) == (1, 2)
    assert cache.ttl("k") == clock.about(500)


def test_an_interrupted_leader_hands_over_to_a_waiter(cache, pool):
    gate = Gate(KeyboardInterrupt())
    leader = pool.submit(cache.get_or_load, "k", gate)
    assert gate.entered.wait(20)
    waiter = pool.submit(cache.get_or_load, "k", lambda: "second")
    gate.open.set()
    assert (leader.exception(), waiter.result()) == (gate.outcome, "second")


def test_loads_of_different_keys_never_wait_for_each_other(cache, pool):
    barrier = threading.Barrier(12, timeout=20)
    assert sorted(pool.map(lambda n: cache.get_or_load(str(n), barrier.wait), range(12))) == [
        *range(12)
    ]


def test_a_loader_may_load_another_key_but_not_its_own(cache):
    assert cache.get_or_load("a", lambda: cache.get_or_load("b", lambda: 1) + 1) == 2
    with pytest.raises(RecursiveLoad):
        cache.get_or_load("x", lambda: cache.get_or_load("y", lambda: cache.get_or_load("x", int)))
    with pytest.raises(RecursiveLoad):
        cache.get_or_load("x", lambda: contextvars.Context().run(cache.get_or_load, "x", int))
    assert cache.get_or_load("x", int) == 0


def test_an_odd_exception_arrives_as_it_is(cache):
    @dataclasses.dataclass(frozen=True)
    class OddError(Exception):
        def __len__(self):
            return 0

    def fail():
        raise OddError

    async def main():
        with pytest.raises(OddError):
            await cache.aget_or_load("k", fail)

    asyncio.run(main())
    with pytest.raises(OddError):
        cache.get_or_load("k", fail)


def test_two_loads_that_need_each_other_fail_instead_of_hanging(cache, pool):
    barrier = threading.Barrier(2, timeout=20)

    def load(own, other):
        return cache.get_or_load(own, lambda: (barrier.wait(), cache.get_or_load(other, int)))

    futures = pool.submit(load, "a", "b"), pool.submit(load, "b", "a")
    # If one has failed before the other begins to wait for it, the other loads that key itself.
    errors = filter(None, (future.exception(20) for future in futures))
    assert set(map(type, errors)) == {RecursiveLoad}


@pytest.mark.parametrize(
    ("write", "left"),
    [
        (lambda cache: cache.set("k", "newer"), "newer"),
        (lambda cache: cache.add("k", "newer"), "newer"),
        (lambda cache: cache.incr("k"), 1),
        (lambda cache: cache.delete("k"), None),
        (lambda cache: cache.clear(), None),
        (lambda cache: cache.touch("k", 0), None),
        (lambda cache: cache.set("other", 1), "loaded"),
    ],
)
def test_a_write_during_a_load_beats_its_result(cache, pool, write, left):
    future = pool.submit(cache.get_or_load, "k", gate := Gate())
    assert gate.entered.wait(20)
    write(cache)
    gate.open.set()
    assert (future.result(), cache.get("k")) == ("loaded", left)


def test_whoever_asks_after_a_delete_gets_a_new_load(cache, pool):
    future = pool.submit(cache.get_or_load, "k", gate := Gate("outdated"))
    assert gate.entered.wait(20)
    cache.delete("k")
    assert cache.get_or_load("k", lambda: "fresh") == "fresh"
    gate.open.set()
    assert (future.result(), cache["k"]) == ("outdated", "fresh")


@pytest.mark.local
def test_a_result_too_large_to_keep_is_still_returned(new_cache, caplog):
    cache = new_cache(max_bytes="64KiB")
    assert (len(cache.get_or_load("k", lambda: b"v" * 100_000)), len(cache)) == (100_000, 0)
    assert "not caching" in caplog.text


def test_cancelling_any_waiter_cancels_no_other(cache):
    async def main():
        calls, gate = [], asyncio.Event()

        async def load():
            calls.append(await gate.wait())
            return "v"

        tasks = [asyncio.create_task(cache.aget_or_load("k", load)) for _ in range(5)]
        await asyncio.sleep(0)
        tasks[0].cancel()
        tasks[3].cancel()
        await asyncio.wait([tasks[0], tasks[3]])
        gate.set()
        return [await task for task in tasks if not task.cancelled()], calls

    assert asyncio.run(main()) == (["v"] * 3, [True])


def test_very_many_loads_at_once_are_all_kept(cache):
    async def main():
        await asyncio.gather(
            *(cache.aget_or_load(str(n), lambda: asyncio.sleep(0, 1)) for n in range(500))
        )

    asyncio.run(main())
    assert len(cache) == 500


def test_an_async_failure_or_recursion_reaches_all_waiters(cache):
    async def load():
        await cache.aget_or_load("k", load)

    async def main():
        return await asyncio.gather(
            *(cache.aget_or_load("k", load) for _ in "abc"), return_exceptions=True
        )

    assert [type(error) for error in asyncio.run(main())] == [RecursiveLoad] * 3


def test_tasks_can_wait_for_a_threads_load(cache, pool):
    future = pool.submit(cache.get_or_load, "k", gate := Gate())
    assert gate.entered.wait(20)

    async def main():
        asyncio.get_running_loop().call_later(0.01, gate.open.set)
        return await cache.aget_or_load("k", gate)

    assert (asyncio.run(main()), future.result(), gate.calls) == ("loaded", "loaded", 1)


def test_a_load_on_a_stopped_loop_holds_nobody_up(cache):
    with asyncio.Runner() as runner:
        with pytest.raises(TimeoutError):
            runner.run(asyncio.wait_for(cache.aget_or_load("k", asyncio.Event().wait), 0.01))
        assert cache.get_or_load("k", lambda: "v") == "v"


def test_a_coroutine_is_never_cached(cache):
    with pytest.raises(TypeError, match="aget_or_load"):
        cache.get_or_load("k", lambda: asyncio.sleep(0))


def test_a_generator_is_never_cached(cache):
    with pytest.raises(TypeError, match="read only once"):
        cache.get_or_load("k", lambda: (letter for letter in "ab"))
