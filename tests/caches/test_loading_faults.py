"""Loads that hang, are interrupted, or meet values that cannot be read or stored."""

import asyncio
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import Cache, cached
from tests.caches.minimal_cache import MinimalCache
from tests.caches.scripts import python
from tests.caches.test_loading import Gate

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


SIGNALS = """
import os, random, signal, sys
from hotset import Cache, SharedCache, cached

class Timeout({base}): pass

def interrupt(*_):
    global handled
    handled += 1
    raise Timeout

random.seed(1)
signal.signal(signal.SIGALRM, interrupt)
cache = {cache}
function = cached(cache, load_timeout=None)(lambda number: number)
function(-1)
handled = caught = number = 0
while caught < 3000:
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 2e-4))
        while handled == caught:
            function(number := number + 1)
        sys.exit("an exception was lost")
    except Timeout:
        caught += 1
    assert cache._flights == {{}}
    assert function(number) == number
    if isinstance(cache, SharedCache):
        with open(f"/proc/self/fdinfo/{{cache._claims._descriptor}}") as locks:
            assert "lock:" not in locks.read()
print(caught)
"""


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("base", ["Exception", "KeyboardInterrupt"])
@pytest.mark.parametrize("made", ["Cache(1000)", "SharedCache('signals')"])
def test_exceptions_from_signal_handlers_leave_no_flight_and_no_claim(made, base):
    assert python(SIGNALS.format(cache=made, base=base)) == "3000"


def test_stale_if_error_does_not_hide_a_signal_handlers_exception():
    script = """
import signal
from hotset import Cache, cached

def interrupt(*_):
    raise TimeoutError

now = 0
signal.signal(signal.SIGALRM, interrupt)
memoize = cached(Cache(clock=lambda: now), ttl=1, stale_if_error=100)
function = memoize(lambda: now and signal.raise_signal(signal.SIGALRM))
function()
now = 5
try:
    function()
except TimeoutError:
    print("raised")
"""
    assert python(script) == "raised"
