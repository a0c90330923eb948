import asyncio
import functools
import gc
import inspect
import itertools
import pickle
import threading
import weakref
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import Cache, RecursiveLoad, UnstableKey, cached

ALSO_REMOTE = True


@pytest.fixture
def serial():
    """Gives a new number at each call, which shows whether a function ran."""
    return itertools.count().__next__


Point = namedtuple("Point", "x")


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


@pytest.fixture(params=["given", "own"])
def memoize(request, cache):
    return cached(cache) if request.param == "given" else cached


def test_calls_that_are_the_same_share_an_entry(memoize, serial):
    one = memoize(lambda x=1: serial())
    assert {one(1), one(x=1), one()} == {0}
    many = memoize(lambda a, /, b=2, *rest, c=3, **more: serial())
    assert {many(1, x=1, y=2), many(1, 2, c=3, y=2, x=1), many(1, b=2, y=2, x=1)} == {1}
    assert len({many(1, 2, 3), many(1, c=4), many(1, 2, (3,)), many(1, a=1)}) == 4
    assert {one({"a": 1, "b": {2, 3}}), one({"b": {3, 2}, "a": 1})} == {6}


def test_calls_that_differ_never_do(memoize, serial):
    function = memoize(lambda x: serial())
    arguments = [1, 1.0, True, "1", b"1", (1,), (1.0,), [1], {1}, frozenset([True]), {1: 1}, -1, -2]
    arguments += [
        0.0,
        -0.0,
        float("nan"),
        None,
        (),
        (float, 1.0),
        ("a", "b"),
        ("ab",),
        2**61,
        [(1, 1)],
    ]
    assert [function(each) for each in arguments * 2] == [*range(len(arguments))] * 2
    assert function.cache_info()[:2] == (len(arguments), len(arguments))


@pytest.mark.parametrize("count", [0, 1, 2, 7, 8, 9])
@pytest.mark.parametrize("home", [lambda: None, Cache])
def test_a_hit_by_position_runs_no_python_code(home, count):
    names = ", ".join(f"a{number}" for number in range(count))
    function = cached(home())(eval(f"lambda {names}: object()"))
    calls = [[part] * count for part in (-1, 2**70, "é" * 2, b"b", None, 1.5)][: 6 * count or 1]
    results = [function(*arguments) for arguments in calls]
    copies = pickle.loads(pickle.dumps(calls))  # equal, but not the same objects
    assert [function(*arguments) for arguments in copies] == results
    assert function.plain_hits == len(calls) == len(set(results))


def test_functions_on_one_cache_never_collide(cache):
    def scaler(factor):
        return cached(cache)(lambda x: x * factor[0] if isinstance(factor, list) else x * factor)

    functions = [scaler(2), scaler(3), scaler([4]), scaler([5])]
    functions += [cached(cache)(lambda x: -x), cached(cache)(lambda x: +x)]
    functions += [cached(cache)(functools.partial(pow, base)) for base in (6, 7)]
    assert [function(1) for function in functions] == [2, 3, 4, 5, -1, 1, 6, 7]
    cache["mine"] = 1
    functions[0].cache_clear()
    assert (len(cache), [function.cache_info().currsize for function in functions[:2]]) == (
        8,
        [0, 1],
    )


@pytest.mark.parametrize("result", [None, False, 0, "", []])
def test_empty_results_are_cached(memoize, serial, result):
    function = memoize(lambda: (serial(), result)[1])
    assert (function(), function(), serial()) == (result, result, 1)


def test_an_argument_with_no_key_is_named(cache, serial):
    class Opaque:
        __hash__ = None

    def report(number, session, spare=Opaque()):  # noqa: B008
        return serial()

    with pytest.raises(
        UnstableKey, match=r"report\(\) cannot be cached by the argument 'session'.*key="
    ):
        cached(cache)(report)(1, Opaque(), 3)
    assert cached(cache)(report)(1, 2) == 0
    keyed = cached(cache, key=lambda number, session: number)(report)
    assert [keyed(1, Opaque()), keyed(1, Opaque()), keyed.invalidate(1, None)] == [1, 1, True]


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

    @cached(cache, ttl=10, stale=15)
    def function():
        if (number := serial()) == 1:
            entered.set()
            leave.wait(20)
        return 1 // (number - 2) * 0 + number

    assert function() == 0
    clock.advance(10)
    with ThreadPoolExecutor(1) as pool:
        refresher = pool.submit(function)
        assert entered.wait(20)
        assert function() == 0
        leave.set()
        assert (refresher.result(), function()) == (1, 1)
    clock.advance(20)
    with pytest.raises(ZeroDivisionError):
        function()
    assert (len(cache), function()) == (1, 3)
    clock.advance(25)
    assert len(cache) == 0


def test_coroutines(memoize, serial):
    class Service:
        @memoize
        async def fetch(self, x):
            return await asyncio.sleep(0, serial())

    async def main():
        together = await asyncio.gather(*(service.fetch(1) for _ in range(5)))
        return together, service.fetch.invalidate(1), await service.fetch(1)

    service = Service()
    assert inspect.iscoroutinefunction(Service.fetch)
    assert inspect.iscoroutinefunction(service.fetch)
    assert asyncio.run(main()) == ([0] * 5, True, 1)


def test_instances_share_no_result_and_are_not_kept_alive(memoize, serial):
    class Equal:
        def __eq__(self, other):
            return True

        @memoize
        def method(self, x=1):
            return serial()

        @property
        @memoize
        def inner(self):
            return serial()

        @memoize
        @property
        def outer(self):
            return serial()

    one, two = Equal(), Equal()
    for _ in range(2):
        assert [[each.method(), each.inner, each.outer] for each in (one, two)] == [
            [0, 1, 2],
            [3, 4, 5],
        ]
    assert (Equal.method(one, 1), str(inspect.signature(one.method))) == (0, "(x=1)")
    assert (one.method.invalidate(), one.method(), two.method()) == (True, 6, 3)
    reference = weakref.ref(one)
    del one
    assert reference() is None
    assert len({Equal().method() for _ in range(20)}) == 20  # though their addresses are reused


def test_a_dead_instances_results_are_freed():
    class Owner:
        @cached(max_entries=None)
        def method(self, x):
            return x

    owner = Owner()
    assert sum(map(owner.method, range(200))) == 19_900
    del owner
    gc.collect()
    assert len(Owner.method.cache) == 0


def test_class_and_static_methods(memoize, serial):
    class Base:
        @classmethod
        @memoize
        def inner(cls, x):
            return cls.__name__, serial()

        @memoize
        @classmethod
        def outer(cls, x):
            return cls.__name__, serial()

        @memoize
        @staticmethod
        def static(x):
            return serial()

    class Derived(Base):
        pass

    assert [Base.inner(1), Base().inner(1), Derived.inner(1)] == [("Base", 0)] * 2 + [
        ("Derived", 1)
    ]
    assert [Base.outer(1), Base().outer(1), Derived.outer(1)] == [("Base", 2)] * 2 + [
        ("Derived", 3)
    ]
    assert (Base.outer.invalidate(1), Base.static(1), Derived().static(1)) == (True, 4, 4)


def test_a_wrapper_may_take_other_arguments_than_it_declares(memoize, serial):
    def query(connection, text):
        return serial()

    function = memoize(functools.wraps(query)(lambda text: query(None, text)))
    assert [function("a"), function("b"), function("a")] == [0, 1, 0]

    def page(connection, number=1, size=20):
        return number, size

    function = memoize(functools.wraps(page)(lambda *args: page(None, *args)))
    assert [function(5), function(5, 1)] == [(5, 20), (5, 1)]


def test_a_wrapped_method_is_still_a_method(memoize, serial):
    def logged(method):
        return functools.wraps(method)(lambda *args: method(*args))

    class Owner:
        alias = top_level

        @memoize
        @logged
        def method(self, x):
            return serial()

    one, two = Owner(), Owner()
    assert [one.method(1), one.method(2), two.method(1), one.method(1)] == [0, 1, 2, 0]
    assert top_level(1) == 3


def test_callables_that_look_alike_never_collide(cache):
    def echo(*args, **kwargs):
        return [list(args), kwargs]

    functions = [
        {1: 2}.get,
        {1: 3}.get,
        functools.partial(echo, "a", 1),
        functools.partial(echo, a=1),
    ]
    assert [cached(cache)(each)(1) for each in functions] == [each(1) for each in functions]


def test_types_count_inside_a_named_tuple(memoize):
    function = memoize(lambda point: repr(point.x))
    assert [function(Point(x)) for x in (1, True, 1.0)] == ["1", "True", "1.0"]


def test_type_checkers_see_the_signature(tmp_path):
    from mypy import api

    (tmp_path / "use.py").write_text("""
from typing import assert_type
from hotset import Cache, cached

@cached(ttl=5)
def function(x: int) -> str: return ""

class Service:
    @cached
    def method(self, x: int) -> bytes: return b""
    @classmethod
    @cached
    def made(cls, x: int) -> float: return 0.0
    @property
    @cached
    def size(self) -> int: return 0

cache = Cache[str, int](10)
assert_type((function(1), Service().method(1), Service.made(1)), tuple[str, bytes, float])
assert_type((cache.get("k"), cache.get_or_load("k", int)), tuple[int | None, int])
assert_type(Service().size, int)
function("wrong")  # type: ignore[arg-type]
Service().method.invalidate("wrong")  # type: ignore[arg-type]
cache.set("k", "wrong")  # type: ignore[arg-type]
""")
    flags = ["--strict", "--config-file", "", "--cache-dir", str(tmp_path)]
    report, _, status = api.run([*flags, str(tmp_path / "use.py")])
    assert status == 0, report
