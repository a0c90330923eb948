"""Calling a memoized function, and the decorator's options."""

import inspect
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import Cache, RecursiveLoad, cached

ALSO_REMOTE = True


@cached
def top_level(x: int, y: int = 2) -> int:
    """Its docstring."""
    return x + y


def test_it_looks_like_the_function():
    assert (top_level.__name__, top_level.__doc__, top_level.__wrapped__(1)) == (
        "top_level",
        "Its docstring.",
        3,
    )
    assert str(inspect.signature(top_level)) == "(x: int, y: int = 2) -> int"
    assert pickle.loads(pickle.dumps(top_level)) is top_level
    assert (type(top_level.cache), top_level.cache_info().maxsize) == (Cache, 1024)
    with pytest.raises(TypeError, match="'x'"):
        top_level(y=1)


@pytest.mark.parametrize("result", [None, False, 0, "", []])
def test_empty_results_are_cached(memoize, serial, result):
    function = memoize(lambda: (serial(), result)[1])
    assert (function(), function(), serial()) == (result, result, 1)


def test_what_cannot_be_cached_is_refused_when_it_is_decorated():
    async def stream():
        yield

    for generator in (lambda: (yield)), stream:
        with pytest.raises(TypeError, match="generator function"):
            cached(generator)
    with pytest.raises(TypeError, match="max_entries="):
        cached(128)
    with pytest.raises(TypeError, match="Write max_entries= instead"):
        cached(maxsize=10)
    with pytest.raises(TypeError, match="belong to the cache"):
        cached(Cache(), max_entries=5)
    with pytest.raises(ValueError, match="stale needs a ttl"):
        cached(stale=5)


def test_unless_keeps_some_results_out(cache, serial):
    function = cached(cache, unless=lambda result: result < 2)(lambda: serial())
    assert [function() for _ in range(4)] == [0, 1, 2, 2]


def test_recursion_works_unless_it_is_endless(memoize):
    fibonacci = memoize(lambda n: n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2))
    assert (fibonacci(100), fibonacci.cache_info().misses) == (354224848179261915075, 101)
    endless = memoize(lambda n: endless(n))
    with pytest.raises(RecursiveLoad):
        endless(1)


@pytest.mark.parametrize("forget", [lambda f: f.invalidate(x=1), lambda f: f.cache_clear()])
def test_forgetting_during_a_call_beats_its_result(memoize, serial, forget):
    function = memoize(lambda x: (forget(function) if (n := serial()) == 0 else None, n)[1])
    assert [function(1), function(1), function(1)] == [0, 1, 1]


def test_a_stale_result_is_served_while_one_caller_refreshes_it(cache, clock, serial):
    entered, leave = threading.Event(), threading.Event()

    @cached(cache, ttl=1000, stale=1500)
    def function():
        if (number := serial()) == 1:
            entered.set()
            leave.wait(20)
        return 1 // (number - 2) * 0 + number

    assert function() == 0
    clock.advance(1000)
    with ThreadPoolExecutor(1) as pool:
        refresher = pool.submit(function)
        assert entered.wait(20)
        assert function() == 0
        leave.set()
        assert (refresher.result(), function()) == (1, 1)
    clock.advance(2000)
    with pytest.raises(ZeroDivisionError):
        function()
    assert (len(cache), function()) == (1, 3)
    clock.advance(2500)
    assert len(cache) == 0
