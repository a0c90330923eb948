"""Threads that call one memoized function at once. They matter most on a build without the GIL."""

import asyncio
import gc
import weakref
from dataclasses import dataclass

import pytest

from hotset import Cache, RecursiveLoad, cached
from hotset.caches.loading.thread_pool import ThreadPool
from tests.caches.threads.racing import THREADS, race_copies
from tests.support.servers import eventually


@dataclass(frozen=True)
class Point:
    x: int


CALLS = {
    "plain": lambda function, n: function(n),
    "keyword": lambda function, n: function(extra=1, first=n),
    "list": lambda function, n: function([n, {"a": 1.5}]),
    "object": lambda function, n: function(Point(n)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_result_is_worked_out_once_and_each_call_is_counted(cache, call):
    runs = []
    function = cached(cache)(lambda first, extra=0: runs.append(None) or repr(first))
    expected = [call(lambda first, extra=0: repr(first), n) for n in range(2000)]
    results = race_copies(lambda _: [call(function, n) for n in range(2000)])
    assert results == [expected] * THREADS
    stats = function.stats()
    assert (len(runs), stats.hits + stats.misses) == (2000, THREADS * 2000)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("options", [{}, {"ttl": 0.001, "stale": 0.001}], ids=["lasting", "stale"])
def test_results_are_right_while_they_are_evicted_invalidated_and_cleared(call, options):
    function = cached(max_entries=20, **options)(lambda first, extra=0: [first])

    def use(chance):
        for n in chance.choices(range(50), k=5000):
            assert call(function, n) == call(function.__wrapped__, n)

    def disturb(chance):
        call(function.invalidate, chance.randrange(50))
        if chance.random() < 0.05:
            function.cache_clear()

    race_copies(use, beside=disturb)
    assert function.cache_info().currsize <= 20


def test_no_result_from_before_an_invalidation_is_given_after_it(cache):
    source = {"written": 0, "announced": 0}
    function = cached(cache, version=1)(lambda: source["written"])

    def write(_):
        source["written"] += 1
        function.invalidate()
        source["announced"] = source["written"]

    def read(_):
        for _ in range(10_000):
            assert source["announced"] <= function()

    race_copies(read, beside=write)


def test_every_caller_gets_its_own_keys_error():
    @cached
    def function(n):
        raise KeyError(n)

    def use(chance):
        for n in chance.choices(range(3), k=3000):
            with pytest.raises(KeyError) as caught:
                function(n)
            assert caught.value.args == (n,)

    race_copies(use)
    assert function.cache_info().currsize == 0


def test_a_methods_entries_go_with_instances_that_die_in_any_thread():
    cache = Cache()

    class Account:
        def __init__(self, number):
            self.number = number

        @cached(cache)
        def plus(self, n):
            return self.number + n

    accounts = [Account(0)] * 4

    def use(chance):
        for number in range(3000):
            accounts[chance.randrange(4)] = Account(number)
            account = chance.choice(accounts)
            assert [account.plus(n) for n in (0, 1, 0)] == [account.number + n for n in (0, 1, 0)]

    race_copies(use)
    last = weakref.ref(accounts[0])
    accounts.clear()
    gc.collect()
    assert last() is None
    eventually(lambda: len(cache) == 0)


def test_event_loops_in_several_threads_share_each_load(cache):
    runs = []

    @cached(cache)
    async def function(n):
        runs.append(n)
        await asyncio.sleep(0)
        return n

    async def use():
        return await asyncio.gather(*map(function, range(500)))

    assert race_copies(lambda _: asyncio.run(use())) == [list(range(500))] * THREADS
    assert sorted(runs) == list(range(500))


def test_a_pool_thread_that_is_started_inside_a_load_is_outside_it():
    """Without the GIL, a thread starts with a copy of its starter's context."""
    cache, pool, outcomes = Cache(10), ThreadPool("test", 1), []

    def ask():
        try:
            outcomes.append(cache.get_or_load("k", str))
        except RecursiveLoad as error:
            outcomes.append(error)

    def load():
        (flight,) = cache._flights.values()
        pool.submit(ask, may_queue=False)
        eventually(lambda: outcomes or flight._wakers)
        return "loaded"

    cache.get_or_load("k", load)
    pool.dismiss()
    assert eventually(lambda: outcomes) == ["loaded"]
