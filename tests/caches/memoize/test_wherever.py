"""A memoized function goes wherever a function does."""

import asyncio
import copy
import functools
import inspect
import pickle
import subprocess
import sys
import typing
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cloudpickle
import pydantic
import pytest

from hotset import cached
from tests.caches.scripts import python

ALSO_REMOTE = True


class Shop:
    @cached
    def price(self, item: str, count: int = 1) -> int:
        """Its docstring."""
        return len(item) * count


def test_it_is_a_method_of_a_pydantic_model(memoize, serial):
    class Order(pydantic.BaseModel):
        number: int

        @memoize
        def total(self, rate=1):
            return serial()

        @memoize
        def _private(self):
            return serial()

        @pydantic.computed_field
        @property
        @memoize
        def label(self) -> int:
            return serial()

        @memoize
        @classmethod
        def blank(cls):
            return serial()

    one, two = Order(number=1), Order(number=1)
    assert [one.total(), one.total(), two.total(), one._private(), one._private()] == [
        0,
        0,
        1,
        2,
        2,
    ]
    assert [one.model_dump(), Order.blank(), one.blank()] == [{"number": 1, "label": 3}, 4, 4]
    assert (list(Order.model_fields), one == two) == (["number"], True)


def test_bound_method_behaves_as_a_plain_one():
    shop = Shop()
    method = shop.price
    assert (method.__name__, method.__doc__, method.__self__) == ("price", "Its docstring.", shop)
    assert str(inspect.signature(method)) == "(item: str, count: int = 1) -> int"
    assert (method == shop.price, method == Shop().price, len({method, shop.price})) == (1, 0, 1)
    assert weakref.WeakMethod(method)()("tea") == method.__wrapped__("tea") == 3
    assert pickle.loads(pickle.dumps(method))("tea", count=2) == method.__call__("tea", 2) == 6
    assert method.cache is Shop.price.cache is copy.deepcopy(Shop.price).cache


def test_copies_and_wrappers_of_a_bound_method_stay_bound():
    shop = Shop()
    shop.callback = shop.price
    other = copy.deepcopy(shop)
    assert (other.callback.__self__, other.callback("tea")) == (other, 3)
    assert not hasattr(functools.wraps(shop.price)(lambda: None), "invalidate")
    with mock.patch.object(shop, "price", autospec=True) as price:
        shop.price.invalidate("tea")
    price.invalidate.assert_called_once_with("tea")


def test_function_keeps_its_own_attribute_named_stats():
    def function():
        pass

    function.stats = "its own"
    assert cached(function).stats == "its own"
    assert cached(outer := cached(lambda: 1)).stats != outer.stats


@pytest.mark.parametrize("above", ["", "@functools.partial(functools.update_wrapper, print_)"])
def test_annotation_may_name_what_is_not_yet_defined(memoize, above):
    names = {"memoize": memoize, "functools": functools, "print_": lambda *args: None}
    later = "Later" if sys.version_info >= (3, 14) else "'Later'"
    exec(f"@memoize\n{above}\ndef f(x: {later}, /): pass\nf(1)\nclass Later: pass", names)
    assert typing.get_type_hints(names["f"]) == {"x": names["Later"]}
    assert list(names["f"].__annotations__) == ["x"]


def passing_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


@pytest.mark.parametrize("wrap", [passing_on, lambda function: lambda x: function(x)])
def test_it_goes_above_a_plain_decorator_of_a_coroutine_function(memoize, serial, wrap):
    @memoize
    @wrap
    async def function(x):
        return await asyncio.sleep(0, serial())

    async def main():
        return await asyncio.gather(*map(function, [1, 1, 1])), await function(2), await function(1)

    assert asyncio.run(main()) == ([0, 0, 0], 1, 0)
    assert (function.invalidate(1), asyncio.run(function(1))) == (True, 2)
    assert function.stats().errors == 0


def test_threads_that_first_call_such_a_function_at_once_all_get_a_coroutine(memoize):
    @memoize
    @passing_on
    async def function(x):
        return x

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: asyncio.run(function(1)), range(32))) == {1}


runs = []


@passing_on
async def wrapped(x):
    runs.append(x)
    return x


def test_first_call_of_such_a_function_awaits_an_earlier_runs_result(cache):
    runs.clear()
    assert [asyncio.run(cached(cache, version=1)(wrapped)(7)) for _ in range(2)] == [7, 7]
    assert runs == [7]


def test_decorator_that_runs_the_coroutine_itself_stays_synchronous(memoize, serial):
    async def function():
        return serial()

    function = memoize(functools.wraps(function)(lambda run=function: asyncio.run(run())))
    assert [function(), function()] == [0, 0]


MAIN = """
import os, pickle, sys
import cloudpickle, joblib
from hotset import SharedCache, cached

shared = SharedCache("jobs")

@cached(ttl=60, ignore="name")
def fibonacci(n, name=None):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

def helper(n):
    return n * n

@cached(shared)
def square(n):
    shared.incr("runs")
    return helper(n)

class Table:
    @cached
    def row(this, n):
        return [n, os.getpid()]

    @cached
    @classmethod
    def name(cls):
        return cls.__name__

if __name__ == "__main__":
    run = joblib.Parallel(n_jobs=2)
    print(run(joblib.delayed(fibonacci)(n) for n in (10, 80)))
    print(run(joblib.delayed(square)(n % 2 + 2) for n in range(8)), square(2), shared["runs"])
    table = cloudpickle.loads(cloudpickle.dumps(Table()))
    print(table.row(1) is table.row(1), run([joblib.delayed(Table.name)()]))
    print(pickle.loads(pickle.dumps(square)) is square)
"""


@pytest.mark.usefixtures("store_dir")
def test_joblib_and_cloudpickle_send_it_from_a_script(tmp_path):
    (tmp_path / "jobs.py").write_text(MAIN)
    output = subprocess.check_output([sys.executable, tmp_path / "jobs.py"], text=True)
    assert output.splitlines() == [
        "[55, 23416728348467685]",
        "[4, 9, 4, 9, 4, 9, 4, 9] 4 2",
        "True ['Table']",
        "True",
    ]


def test_closures_that_look_alike_stay_apart_in_a_worker(new_shared_cache):
    cache, lists = new_shared_cache(), [[], []]
    first, second = (cached(cache)((lambda held: lambda: held)(each)) for each in lists)
    lists[1].append("second's")
    assert first() == []
    script = f"import pickle; print(pickle.loads({cloudpickle.dumps(second)!r})())"
    lists[1].clear()
    assert python(script) == """["second's"]"""
    assert second() == ["second's"]  # which the worker has stored


def test_local_classes_with_other_helpers_have_other_results(cache):
    def make(rate):
        class Tax:
            RATE = rate

            @cached(cache, ignore="self")
            def on(self, price):
                return price * self.RATE

        return Tax()

    assert [make(2).on(10), make(3).on(10)] == [20, 30]
