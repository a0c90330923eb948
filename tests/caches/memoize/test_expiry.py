"""How long a result lasts, and what is given once it is stale."""

import asyncio
import threading
import time
from datetime import timedelta

import pytest

from hotset import Cache, cached
from tests.support.servers import eventually

ALSO_REMOTE = True


class Source:
    """Gives the number of its call, or fails while it is down."""

    def __init__(self):
        self.calls, self.is_down = 0, False

    def __call__(self):
        self.calls += 1
        if self.is_down:
            raise ConnectionError("down")
        return self.calls


@pytest.fixture
def source():
    return Source()


@pytest.fixture(params=["sync", "async"])
def memoized(request, cache):
    """Memoizes a function or a coroutine, and gives a plain function that calls it."""

    def make(body, **options):
        if request.param == "sync":
            return (function := cached(cache, **options)(lambda: body())), function

        @cached(cache, **options)
        async def coroutine():
            return body()

        return (lambda: asyncio.run(coroutine())), coroutine

    return make


def test_failed_run_gives_the_old_result_until_stale_if_error_is_over(
    memoized, source, clock, caplog
):
    call, function = memoized(source, ttl="1000s", stale_if_error=timedelta(seconds=2000))
    assert call() == 1
    clock.advance(1100)
    assert call() == 2  # while the source is up, nobody gets a stale result
    source.is_down = True
    clock.advance(1100)
    assert (call(), source.calls, len(caplog.messages)) == (2, 3, 1)
    clock.advance(2000)
    with pytest.raises(ConnectionError):
        call()
    stats = function.stats()
    assert (stats.hits, stats.misses, stats.stale_hits, stats.errors) == (0, 4, 1, 2)


def test_result_that_was_invalidated_during_the_failed_run_is_not_given(memoized, clock, serial):
    def body():
        if serial():
            function.invalidate()
            raise ConnectionError

    call, function = memoized(body, ttl=1000, stale_if_error=2000)
    call()
    clock.advance(1100)
    with pytest.raises(ConnectionError):
        call()


@pytest.mark.local
def test_retries_back_off_and_end_when_the_source_is_back(memoized, source, clock):
    call, _ = memoized(source, ttl=10, stale_if_error=1000)
    call()
    source.is_down, retried_at = True, []
    clock.advance(10)
    for tenths in range(40):
        before = source.calls
        assert [call(), call(), call()] == [1, 1, 1]
        retried_at += [tenths] * (source.calls - before)
        clock.advance(0.101)
    assert retried_at == [0, 0, 1, 3, 7, 15, 31]
    source.is_down = False
    clock.advance(30)
    assert call() == source.calls


@pytest.mark.local
def test_under_stale_alone_only_the_callers_that_retry_get_the_error(memoized, source, clock):
    call, _ = memoized(source, ttl=10, stale=100)
    call()
    source.is_down = True
    clock.advance(20)
    for _ in range(2):
        with pytest.raises(ConnectionError):
            call()
    assert ([call() for _ in range(50)], source.calls) == ([1] * 50, 3)


def test_nobody_waits_for_a_refresh_in_a_thread(cache, clock, serial):
    leave = threading.Event()

    @cached(cache, ttl=1000, stale=1000, background=True)
    def function():
        if number := serial():
            assert leave.wait(20)
        return number

    function()
    clock.advance(1100)
    assert [function(), function(), function.stats().stale_hits] == [0, 0, 2]
    leave.set()
    eventually(lambda: function() == 1)
    assert serial() == 2


def test_nobody_waits_for_a_refresh_in_a_task_or_gets_its_error(cache, clock, source, caplog):
    @cached(cache, ttl=1000, stale=1000, background=True)
    async def function():
        return source()

    async def until(condition):
        async with asyncio.timeout(20):
            while not condition():
                await asyncio.sleep(0.001)

    async def main():
        await function()
        clock.advance(1100)
        source.is_down = True
        assert await function() == 1
        await until(lambda: caplog.messages and not cache._flights)
        source.is_down = False
        assert await function() == 1
        async with asyncio.timeout(20):  # a thread may not yet have released the failure's claim
            while await function() == 1:
                await asyncio.sleep(0.001)
        assert (await function(), source.calls) == (3, 3)

    asyncio.run(main())
    assert "cannot refresh" in caplog.text


@pytest.mark.parametrize(("ttl", "left"), [(500, 500), ("5m", 300), (None, None)])
def test_ttl_may_depend_on_the_result(cache, clock, ttl, left):
    cached(cache, ttl=lambda result: result["ttl"])(lambda: {"ttl": ttl})()
    (key,) = cache
    assert cache.ttl(key) == (left and clock.about(left))


def test_result_whose_ttl_is_zero_is_not_kept_even_as_stale(cache, serial):
    function = cached(cache, ttl=lambda _: 0, stale=100)(lambda: serial())
    assert [function(), function(), len(cache)] == [0, 1, 0]


def test_jitter_only_shortens_a_ttl_and_spreads_over_its_whole_share(clock):
    cache = Cache(clock=clock)
    function = cached(cache, ttl=100, stale=10, jitter=0.2)(lambda number: number)
    for number in range(1000):
        function(number)
    left = [cache.ttl(key) - 10 for key in cache]
    assert 80 <= min(left) < 82
    assert 98 < max(left) <= 100


def test_stats_count_the_time_that_hits_save(cache):
    function = cached(cache)(lambda: time.sleep(0.01))
    started_at = time.monotonic()
    assert [function() for _ in range(5)] == [None] * 5
    assert 0.01 <= (seconds := function.stats().load_seconds) <= time.monotonic() - started_at
    assert function.stats().seconds_saved == pytest.approx(4 * seconds)
    function.cache_clear()
    assert set(vars(function.stats()).values()) == {0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stale_if_error": 5}, "stale_if_error needs a ttl"),
        ({"ttl": 5, "background": True}, "background needs stale"),
        ({"ttl": 5, "jitter": 10}, "jitter must be a share"),
        ({"load_timeout": 0}, "load_timeout must be above zero"),
        ({"ttl": "soon"}, "not a duration"),
    ],
)
def test_bad_option_is_refused_at_decoration(options, message):
    with pytest.raises(ValueError, match=message):
        cached(**options)(abs)
