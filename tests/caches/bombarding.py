"""Interrupts a loop of cache calls with real signals, and checks the cache after each.

A scenario gives two functions: one that makes calls for as long as `alarm.is_set`, and one that
repeats the call that was interrupted. A key that was left blocked makes that wait for ever.
"""

import asyncio
import inspect
import json
import random
import signal
import sys
import time
import warnings
from pathlib import Path

from hotset import RemoteCache, SharedCache, cached
from tests.support.servers import eventually


class Alarm:
    def __init__(self, base):
        self.error, self.is_set, self.number = type("Interruption", (base,), {}), False, 0
        signal.signal(signal.SIGALRM, self.ring)

    def set(self, longest):
        self.is_set = True
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, longest))

    def ring(self, _, frame):
        if is_in_event_loop(frame):
            signal.setitimer(signal.ITIMER_REAL, random.uniform(5e-5, 2e-4))
        else:
            self.is_set = False
            raise self.error

    def numbers(self):
        while self.is_set:
            self.number += 1
            yield self.number


def is_in_event_loop(frame):
    """An exception in asyncio's own code, or in a callback, can lose any task's wake-up."""
    while frame and not frame.f_globals["__name__"].startswith("asyncio"):
        if frame.f_code.co_flags & inspect.CO_COROUTINE or frame.f_code is main.__code__:
            return False
        frame = frame.f_back
    return True


def calls(cache, alarm):
    function = cached(cache, load_timeout=None)(lambda number: number)

    def run():
        for number in alarm.numbers():
            assert function(number) == number

    return run, function


def overflowing(cache, alarm):
    from hotset.caches.shared import claims

    claims.MOST_BYTE_LOCKS = 0
    return calls(cache, alarm)


def commands(cache, alarm):
    def use(number):
        key = f"k{number % 10}"
        cache.set(key, number)
        assert (cache.get(key), cache.get(key), cache.incr(key)) == (number, number, number + 1)
        return number

    def run():
        for number in alarm.numbers():
            use(number)

    return run, use


def shielded(cache, alarm, shield=True):
    """The same loop runs again after each interruption, with whatever was left on it."""
    loop = asyncio.new_event_loop()

    @cached(cache, load_timeout=None, shield=shield, version=1)
    async def function(number):
        return number

    async def misses():
        for number in alarm.numbers():
            assert await function(number) == number

    async def repeat(number):
        await asyncio.gather(
            *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
        )
        return await function(number)

    def run():
        loop.run_until_complete(misses())

    return run, lambda number: loop.run_until_complete(repeat(number))


def unshielded(cache, alarm):
    return shielded(cache, alarm, shield=False)


def check_nothing_is_held(cache):
    assert cache._flights == {}
    if isinstance(cache, SharedCache):
        assert (
            "lock:" not in Path(f"/proc/self/fdinfo/{cache._claims._locks.descriptor}").read_text()
        )
        assert not cache._path.with_suffix(".claims").exists()
    if isinstance(cache, RemoteCache):
        eventually(lambda: not cache._claims._held, pause=0.001)
        assert not any(link.lock.locked() for link in cache._near._links.values())


def main(scenario, cache, base, signals):
    random.seed(1)
    warnings.simplefilter("ignore")  # of coroutines that were made and never run
    in_finalizers = []  # whose exceptions Python itself drops
    sys.unraisablehook = lambda report: in_finalizers.append(report.exc_type)
    cache.clear()
    alarm, caught, lost = Alarm(base), 0, 0
    run, repeat = globals()[scenario](cache, alarm)
    repeat(-1)
    while caught < signals:
        started_at = time.perf_counter()
        repeat(-2 - caught - lost)
        longest = min(max(2 * (time.perf_counter() - started_at), 2e-4), 5e-3)
        try:
            alarm.set(longest)
            run()
            lost += 1
        except alarm.error:
            caught += 1
        assert repeat(alarm.number) == alarm.number
        check_nothing_is_held(cache)
    cache.clear()
    print(json.dumps({"caught": caught, "lost": lost - in_finalizers.count(alarm.error)}))
