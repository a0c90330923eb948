"""Loads that hang, are interrupted, or meet values that cannot be read or stored."""

import asyncio
import gc
import sys
import threading
import traceback
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from hotset import Cache, cached
from tests.caches.minimal_cache import MinimalCache
from tests.caches.scripts import python
from tests.caches.test_loading import Gate
from tests.support.servers import eventually

ALSO_REMOTE = True


class Movable:
    pass


def test_one_waiter_replaces_a_load_that_hangs_and_answers_the_others(cache):
    hung, second = Gate("late"), Gate("second")
    second.open.set()
    with ThreadPoolExecutor(6) as pool:
        leader = pool.submit(cache.get_or_load, "k", hung)
        assert hung.entered.wait(20)
        patient = [pool.submit(cache.get_or_load, "k", hung, load_timeout=None) for _ in range(4)]
        assert cache.get_or_load("k", second, load_timeout=0.01) == "second"
        assert [each.result(20) for each in patient] == ["second"] * 4
        hung.open.set()
        assert (leader.result(), cache["k"], hung.calls) == ("late", "second", 1)


def test_slow_load_that_ends_before_its_replacement_is_kept(cache):
    slow, second = Gate("slow"), Gate("second")
    with ThreadPoolExecutor(2) as pool:
        leader = pool.submit(cache.get_or_load, "k", slow)
        assert slow.entered.wait(20)
        waiter = pool.submit(cache.get_or_load, "k", second, load_timeout=0.01)
        assert second.entered.wait(20)
        slow.open.set()
        assert leader.result(20) == "slow"
        second.open.set()
        assert (waiter.result(), cache["k"], cache._flights) == ("second", "slow", {})


def test_coroutine_that_hangs_is_replaced_for_all_of_its_callers_and_cancelled(cache):
    runs = []

    @cached(cache, load_timeout=0.05)
    async def function():
        runs.append(asyncio.current_task())
        return len(runs) if len(runs) > 1 else await asyncio.Event().wait()

    async def main():
        results = await asyncio.wait_for(asyncio.gather(*(function() for _ in range(20))), 20)
        await asyncio.wait(runs, timeout=20)
        return set(results), runs[0].cancelled()

    results, was_cancelled = asyncio.run(main())
    assert (len(results), was_cancelled) == (1, True)


def test_unshielded_load_is_cancelled_with_its_caller_and_a_waiter_takes_over(cache):
    ended = []

    async def main():
        entered = asyncio.Event()

        @cached(cache, shield=False, ignore="name")
        async def function(name):
            try:
                entered.set()
                return name if name == "waiter" else await asyncio.Event().wait()
            finally:
                ended.append(name)

        leader = asyncio.create_task(function("leader"))
        await entered.wait()
        waiter = asyncio.create_task(function("waiter"))
        await asyncio.sleep(0.01)
        leader.cancel()
        await asyncio.wait([leader])
        assert ended[0] == "leader"
        return await waiter

    assert asyncio.run(main()) == "waiter"


def test_value_whose_class_has_gone_is_a_miss(cache, monkeypatch):
    results = [Movable(), "new"]
    function = cached(cache, ttl=1000, stale=10)(lambda: results.pop(0))
    function()
    cache["k"] = Movable()
    monkeypatch.delattr(sys.modules[__name__], "Movable")
    reloaded = [function(), function(), cache.get_or_load("k", lambda: "new")]
    is_by_reference = isinstance(cache, Cache | MinimalCache)
    assert [type(each) is str for each in reloaded] == [not is_by_reference] * 3


def test_result_that_cannot_be_stored_is_returned_with_one_warning(cache, caplog):
    function = cached(cache)(lambda number: threading.Lock())
    assert [function(number).locked() for number in range(5)] == [False] * 5
    assert len(caplog.messages) == (0 if isinstance(cache, Cache | MinimalCache) else 1)


def test_entries_of_many_concurrent_calls_go_with_their_instance():
    class Service:
        @cached
        async def find(self, number):
            await asyncio.sleep(0)

    async def main():
        service = Service()
        await asyncio.gather(*map(service.find, range(200)))
        assert len(Service.find.cache) == 200

    asyncio.run(main())
    gc.collect()
    assert len(Service.find.cache) == 0


@pytest.mark.parametrize("patch", ["", "patch_all(thread=False)", "patch_all()"])
@pytest.mark.ordinary_build
def test_greenlets_share_one_load(patch):
    script = f"""
from gevent.monkey import patch_all
{patch}
import gevent
from hotset import cached

runs = []
function = cached(lambda: (runs.append(gevent.sleep(0.02)), "result")[1])
greenlets = [gevent.spawn(function) for _ in range(20)]
print({{function(), *(each.get(timeout=20) for each in greenlets)}}, len(runs))
"""
    assert python(script) == "{'result'} 1"


def test_greenlet_that_has_no_scheduler_loads_for_itself():
    script = """
from greenlet import getcurrent, greenlet
from hotset import cached

main = getcurrent()
function = cached(lambda: "main's" if getcurrent() is main else main.switch())
(other := greenlet(function)).switch()
print(function(), other.switch("other's"), function())
"""
    assert python(script) == "main's other's main's"


def test_cancelling_a_second_attempt_leaves_the_first_to_be_stored(cache):
    async def main():
        entered, leave = asyncio.Queue(), asyncio.Event()

        @cached(cache, shield=False, load_timeout=0.01, ignore="name")
        async def function(name):
            entered.put_nowait(name)
            await leave.wait()
            return name

        attempts = []
        for name in "first", "second":
            attempts.append(asyncio.create_task(function(name)))
            assert await entered.get() == name
        attempts[1].cancel()
        await asyncio.wait(attempts[1:])
        leave.set()
        return await attempts[0], await function("third")

    assert asyncio.run(main()) == ("first", "first")


@pytest.mark.parametrize("interrupted", ["first", "second"])
def test_interrupted_thread_leaves_the_flight_to_the_other_attempt(cache, interrupted):
    gates = {name: Gate(name) for name in ("first", "second")}
    gates[interrupted].outcome, calls = KeyboardInterrupt(), {}
    (other,) = gates.keys() - {interrupted}
    with ThreadPoolExecutor(2) as pool:
        for name, gate in gates.items():
            calls[name] = pool.submit(cache.get_or_load, "k", gate, load_timeout=0.01)
            assert gate.entered.wait(20)
        gates[interrupted].open.set()
        assert isinstance(calls[interrupted].exception(20), KeyboardInterrupt)
        again = pool.submit(cache.get_or_load, "k", lambda: "again")  # in the same thread
        eventually(lambda: any(flight._wakers for flight in cache._flights.values()))
        gates[other].open.set()
        assert (calls[other].result(20), again.result(20), cache["k"]) == (other,) * 3


class Session:
    pass


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collector")
def test_failed_load_frees_the_arguments_of_its_threads_at_once(cache):
    sessions, gate = weakref.WeakSet(), threading.Event()

    @cached(cache, ignore="session")
    def function(session, depth):
        if depth:
            return function(session, depth - 1)
        assert gate.wait(20)
        raise ConnectionError

    def call():
        sessions.add(session := Session())
        with suppress(ConnectionError):
            function(session, 1)

    with ThreadPoolExecutor(3) as pool:
        calls = [pool.submit(call) for _ in range(3)]
        eventually(lambda: any(len(each._wakers or ()) == 2 for each in [*cache._flights.values()]))
        gate.set()
    assert ([each.result() for each in calls], len(sessions)) == ([None] * 3, 0)


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize("shield", [True, False])
@pytest.mark.parametrize("failure", [ConnectionError, asyncio.CancelledError])
def test_failed_load_frees_the_arguments_of_its_tasks_at_once(cache, shield, failure):
    sessions = weakref.WeakSet()

    @cached(cache, ignore="session", shield=shield)
    async def function(session, depth):
        if depth:
            return await function(session, depth - 1)
        await asyncio.sleep(0.001)
        raise failure

    async def call():
        sessions.add(session := Session())
        with suppress(failure):
            await function(session, 1)

    async def main():
        await asyncio.gather(call(), call(), call())

    asyncio.run(main())
    eventually(lambda: not sessions)  # a RemoteCache's thread may still be releasing a claim


def test_traceback_of_a_shared_error_does_not_grow_with_its_waiters(cache):
    async def main():
        leave = asyncio.Event()

        async def load():
            await leave.wait()
            raise ConnectionError

        calls = [asyncio.create_task(cache.aget_or_load("k", load)) for _ in range(100)]
        while not any(len(flight._wakers or ()) == 100 for flight in cache._flights.values()):
            await asyncio.sleep(0.001)
        leave.set()
        return set(await asyncio.gather(*calls, return_exceptions=True))

    (error,) = asyncio.run(main())
    assert len(traceback.extract_tb(error.__traceback__)) < 20


def test_callers_that_give_up_on_a_hung_load_leave_nothing_in_its_flight(cache):
    async def main():
        entered = asyncio.Event()

        async def load():
            entered.set()
            await asyncio.Event().wait()

        leader = asyncio.create_task(cache.aget_or_load("k", load))
        await entered.wait()
        for _ in range(5):
            with suppress(TimeoutError):
                await asyncio.wait_for(cache.aget_or_load("k", load), 0.005)
        (flight,) = cache._flights.values()
        return len(flight._wakers), leader.done()

    assert asyncio.run(main()) == (1, False)


def test_once_a_refresh_has_failed_nobody_waits_for_anothers_retry(cache, clock):
    retry = Gate(ConnectionError())
    runs = [lambda: "old", lambda: 1 / 0, retry]
    function = cached(cache, ttl=1000, stale_if_error=5000, version=1)(lambda: runs.pop(0)())
    function()
    clock.advance(1100)
    assert function() == "old"
    clock.advance(100)
    with ThreadPoolExecutor(1) as pool:
        retrier = pool.submit(function)
        assert retry.entered.wait(20)
        assert (function(), retrier.done()) == ("old", False)
        retry.open.set()
        assert retrier.result() == "old"


def test_background_refresh_that_fails_after_its_entry_has_gone_is_logged(cache, clock, caplog):
    refresh = Gate(ConnectionError("down"))
    runs = [lambda: "old", refresh]
    function = cached(cache, ttl=1000, stale=1000, background=True)(lambda: runs.pop(0)())
    function()
    clock.advance(1100)
    assert (function(), refresh.entered.wait(20)) == ("old", True)
    clock.advance(1000)
    refresh.open.set()
    eventually(lambda: "ConnectionError('down')" in caplog.text)


def test_errors_count_only_the_runs_that_raised(cache):
    @cached(cache, ttl=lambda result: 1 / result)
    async def function(number):
        return 10 // number

    for number in 0, 100:  # the function raises, and then its ttl does
        with pytest.raises(ZeroDivisionError):
            asyncio.run(function(number))
    assert (function.stats().errors, cache._flights) == (1, {})
