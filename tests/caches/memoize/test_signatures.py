"""Reading a function's code gives the same answers as `inspect`."""

import functools
import inspect

import pytest

from hotset.caches.memoize.signatures import NO_DEFAULT, is_async, is_generator, parameters_of


def with_locals(first, second=None):
    third = first
    return lambda: (first, third)


async def coroutine(x=1):
    pass


async def async_generator():
    yield


FUNCTIONS = [
    lambda: 0,
    lambda a, b=2, c=3: 0,
    lambda a, /, b: 0,
    lambda a, *, b=2: 0,
    lambda *args: 0,
    lambda a, **kwargs: 0,
    lambda a: (yield),
    with_locals,
    coroutine,
    async_generator,
    functools.partial(coroutine, 5),
    functools.wraps(with_locals)(lambda other: 0),
    abs,
]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("follow_wrapped", [False, True])
def test_parameters_are_those_that_inspect_finds(function, follow_wrapped):
    expected = inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values()
    found = parameters_of(function, follow_wrapped=follow_wrapped)
    assert [(each.name, each.default, each.kind) for each in found] == [
        (each.name, NO_DEFAULT if each.default is each.empty else each.default, each.kind.name)
        for each in expected
    ]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_coroutines_and_generators_are_those_that_inspect_finds(function):
    assert is_async(function) == inspect.iscoroutinefunction(function)
    assert is_generator(function) == (
        inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    )
