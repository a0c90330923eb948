"""Hits and usual misses run no Python code, and a cheap miss still keeps single flight's rules."""

import asyncio
import gc
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from hotset import Cache, RecursiveLoad, cached
from tests.caches.scripts import python
from tests.caches.test_loading import Gate
from tests.support.servers import eventually

SHAPES = [
    ("a", "x"),
    ("a, b=2", "x"),
    ("a, b", "b='y', a=x"),
    ("a, *, b, c=3", "x, b=None"),
    ("*args, **kwargs", "x, 2, z=3, y=b'y'"),
    ("a, b", "x + 0.5, (1, ('y', True))"),
    ("a, b", "float(x), (1, 'y')"),
    ("a, b", "x, [NOON, {2: 3}]"),
]


def python_calls_in(action):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls[1:]


def caller(memoize, parameters, arguments, is_method):
    names = {"memoize": memoize, "NOON": datetime(2020, 1, 1, 12, tzinfo=UTC)}
    if is_method:
        exec(f"class C:\n @memoize\n def f(self, {parameters}): pass\no = C()", names)
    else:
        exec(f"@memoize\ndef f({parameters}): pass", names)
    exec(f"def call(x=1000): return {'o.' * is_method}f({arguments})", names)
    return names["call"]


@pytest.mark.parametrize("is_method", [False, True])
@pytest.mark.parametrize(("parameters", "arguments"), SHAPES)
def test_hit_runs_no_python_code(kind, new_cache, parameters, arguments, is_method):
    call = caller(
        cached(Cache() if kind == "Cache" else new_cache()), parameters, arguments, is_method
    )
    call(int("1000"))
    # Once a second, a call looks at the version of its code.
    eventually(lambda: python_calls_in(call) == [])


@pytest.mark.parametrize("is_method", [False, True])
@pytest.mark.parametrize(("parameters", "arguments"), SHAPES)
def test_miss_in_a_cache_runs_only_the_function(parameters, arguments, is_method):
    call = caller(cached(max_entries=5), parameters, arguments, is_method)
    for number in range(200):
        call(number)
    gc.collect()
    assert python_calls_in(call) == ["f"]


@pytest.fixture
def quick():
    """A function that has been so quick that its next load is quiet, and then does anything."""
    actions = {}
    function = cached(lambda key: actions[key]() if key in actions else key)

    def prepare(key, action):
        actions[key] = action
        for number in range(150):
            function(number)
        return function

    return prepare


def test_callers_join_a_quick_functions_load(quick):
    entered, leave = threading.Event(), threading.Event()
    function = quick("k", lambda: (entered.set(), leave.wait(20), object())[2])
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(function, "k")]
        assert entered.wait(20)
        futures += [pool.submit(function, "k") for _ in range(3)]
        eventually(lambda: function.stats().misses == 154)
        leave.set()
        assert {future.result() for future in futures} == {function("k")}
    assert function.cache._flights == {}


@pytest.mark.parametrize("forget", [lambda f: f.invalidate("k"), lambda f: f.cache_clear()])
def test_forgetting_beats_a_quick_functions_load(quick, forget):
    function = quick("k", lambda: forget(function))
    function("k")
    assert "k" not in function.cache


def test_quick_function_may_not_wait_for_itself(quick):
    function = quick("k", lambda: function("k"))
    with pytest.raises(RecursiveLoad):
        function("k")
    assert function.cache._flights == {}


def test_quick_functions_failure_is_counted_and_not_kept(quick):
    class Failure(Exception):
        pass

    def fail():
        raise Failure

    function = quick("k", fail)
    with pytest.raises(Failure) as caught:
        function("k")
    error = weakref.ref(caught.value)
    del caught
    gc.collect()
    assert (error(), function.stats().errors, function("other")) == (None, 1, "other")


def test_slow_load_of_a_quick_function_is_timed(quick):
    function = quick("k", lambda: time.sleep(0.1))
    function("k")
    assert function.stats().load_seconds > 0.05


@pytest.mark.linux
def test_forked_child_does_not_wait_for_its_parents_quick_load():
    script = """
import os, threading, warnings
from hotset import cached

warnings.simplefilter("ignore")
parent, entered = os.getpid(), threading.Event()

@cached
def function(key):
    if key == "k" and os.getpid() == parent:
        entered.set()
        threading.Event().wait()
    return key

threading.Thread(target=lambda: [*map(function, [*range(150), "k"])], daemon=True).start()
entered.wait()
if not os.fork():
    print(function("k"), flush=True)
    os._exit(0)
os.wait()
"""
    assert python(script) == "k"


@pytest.mark.linux
@pytest.mark.parametrize(("limit", "stack"), [(10**6, 8 * 2**20), (1000, 256 * 2**10)])
def test_endless_recursion_is_an_error_and_no_crash(limit, stack):
    script = f"""
import sys, threading
from hotset import cached

sys.setrecursionlimit({limit})
threading.stack_size({stack} if sys.version_info[:2] not in [(3, 12), (3, 13)] else 2**26)
threading.excepthook = lambda caught: print(caught.exc_type.__name__)
deeper = cached(lambda n: deeper(n + 1))
threading.Thread(target=deeper, args=[0]).start()
"""
    assert python(script) == "RecursionError"


def test_failed_call_and_local_class_can_be_collected():
    async def main():
        class Request:
            @cached
            def name(self):
                return 1

        @cached
        async def handle(request):
            raise KeyError

        request = Request()
        request.name()
        request.task = asyncio.create_task(handle(request))
        await asyncio.wait([request.task])
        request.task.exception()
        return weakref.ref(request), weakref.ref(Request)

    references = asyncio.run(main())
    gc.collect()
    assert [each() for each in references] == [None, None]


def test_load_that_schedules_the_next_keeps_no_earlier_result():
    class Result:
        pass

    alive = weakref.WeakSet()

    @cached(max_entries=2, load_timeout=None)
    def step(number, done):
        alive.add(result := Result())
        call_soon = asyncio.get_running_loop().call_soon
        call_soon(step, number - 1, done) if number else done.set_result(len(alive))
        return result

    async def main():
        step(100, done := asyncio.get_running_loop().create_future())
        return await done

    assert asyncio.run(main()) < 10


def test_first_ttl_at_exit_does_not_hang():
    script = """
from hotset import Cache

class Last:
    def __del__(self, cache=Cache(), print=print):
        print(cache.add("k", 1, 60))

last = Last()
"""
    assert python(script) == "True"


def test_interrupted_leader_leaves_the_flight_to_a_later_attempt():
    first, second = Gate(KeyboardInterrupt()), Gate("second")
    gates = iter([first, second])
    function = cached(load_timeout=0.01)(lambda: next(gates)())
    with ThreadPoolExecutor(2) as pool:
        leader = pool.submit(function)
        assert first.entered.wait(20)
        waiter = pool.submit(function)
        assert second.entered.wait(20)
        first.open.set()
        assert leader.exception(20) is first.outcome
        second.open.set()
        assert [waiter.result(20), function()] == ["second"] * 2
