"""Memoized methods, class methods and properties."""

import asyncio
import functools
import gc
import inspect
import weakref

from hotset import cached

ALSO_REMOTE = True


@cached
def top_level(x: int, y: int = 2) -> int:
    """Its docstring."""
    return x + y


def test_concurrent_calls_of_an_async_method_run_it_once(memoize, serial):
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


def test_class_methods_are_keyed_by_class_and_static_methods_are_not(memoize, serial):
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
