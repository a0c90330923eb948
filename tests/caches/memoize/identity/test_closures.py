"""A function's family: its name, and the data that it closes over."""

import dataclasses
import functools
import gc
import os
import sqlite3
import tracemalloc
import weakref
from contextlib import closing
from unittest import mock

import pytest

from hotset import Cache, cached
from hotset.caches.memoize.function_identity import FunctionIdentity


@dataclasses.dataclass(frozen=True)
class Region:
    name: str


class Client:
    def __init__(self, host):
        self.options = {"host": host}


def closing_over(value):
    def function():
        return value

    return function


def identity_of(function, scope=None):
    """Without a scope, it is as if in a process of its own."""
    scope = os.urandom(16) if scope is None else scope
    return FunctionIdentity(function, scope, frozenset(), None, None)


def family_of(function, scope=None):
    return identity_of(function, scope).family


def array_with(last):
    return pytest.importorskip("numpy").array([0] * 5000 + [last])


def engine_for(name):
    return pytest.importorskip("sqlalchemy").create_engine(f"sqlite:///{name}.db")


DATA = {
    "number": lambda n: n,
    "long list": lambda n: [0] * 5000 + [n],
    "dataclass": lambda n: Region(str(n)),
    "client": lambda n: Client(n),
    "bound method": lambda n: Client(n).__init__,
    "partial": lambda n: functools.partial(max, default=n),
    "closure": closing_over,
    "memoized closure": lambda n: cached(closing_over(n)),
    "array": array_with,
    "engine": engine_for,
    "redis client": lambda n: pytest.importorskip("redis").Redis("127.0.0.1", db=n),
}


@pytest.mark.parametrize("data", DATA)
def test_family_follows_the_data_in_the_closure(data):
    first, again, other = (family_of(closing_over(DATA[data](n))) for n in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("value", [1, ("a", Region("eu")), Region, os, len])
def test_closures_over_equal_constants_are_one_family(value):
    assert len({family_of(closing_over(value), b"constants") for _ in range(3)}) == 1


@pytest.mark.parametrize("make", [list, lambda: ([],), lambda: Client("a"), object])
def test_closures_over_objects_that_may_come_to_differ_are_numbered(make):
    scopes = os.urandom(16), os.urandom(16)
    one, other = ([family_of(closing_over(make()), each) for _ in range(3)] for each in scopes)
    assert len(set(one)) == 3
    assert one == other


def assigned_by_itself():
    count = 0

    def function():
        nonlocal count
        count += 1

    return function


def assigned_by_a_sibling():
    rate = 0

    def function():
        return rate

    def change(new):
        nonlocal rate
        rate = new

    return function


def of_a_local_class():
    class Shop:
        rate = os.urandom(1)

        def function(self):
            return self.rate

    return Shop.function


@pytest.mark.parametrize("make", [assigned_by_itself, assigned_by_a_sibling, of_a_local_class])
def test_functions_whose_variables_may_come_to_differ_are_numbered(make):
    assert family_of(make(), b"variables") != family_of(make(), b"variables")


def test_a_variable_that_is_assigned_after_decoration_is_numbered():
    def make(final):
        rate = 0
        family = family_of(lambda: rate, b"later")
        rate = final
        return family

    assert make(1) != make(2)


def test_lambdas_are_told_apart_by_their_code_and_defaults():
    functions = [lambda: 1, lambda: 2, *(lambda n=n: n for n in (1, 2))]
    assert len(set(map(family_of, functions))) == 4


CELL = """
import functools
def using(held):
    def decorate(function):
        def wrapper():
            return function(held)
        return functools.wraps(function)(wrapper)
    return decorate

@using(value)
def function(held): pass
"""


def family_after_running_the_cell(value, scope):
    namespace = {"__name__": "__main__", "value": value}
    exec(CELL, namespace)
    return family_of(namespace["function"], scope)


def test_a_definition_that_is_run_again_keeps_its_family():
    assert len({family_after_running_the_cell(Client("a"), b"cell") for _ in range(3)}) == 1


def test_a_definition_that_is_run_again_over_hidden_state_does_not():
    with closing(sqlite3.connect("")) as one, closing(sqlite3.connect("")) as other:
        assert len({family_after_running_the_cell(each, b"cell") for each in (one, other)}) == 2


def test_a_function_that_is_sent_by_value_keeps_its_family_and_code():
    cloudpickle = pytest.importorskip("cloudpickle")
    _, second = (identity_of(closing_over([Client]), b"sent") for _ in range(2))
    received = cloudpickle.loads(cloudpickle.dumps(second))
    assert (received.family, received.code().digest) == (second.family, second.code().digest)


def test_a_cache_is_not_kept_alive():
    reference = weakref.ref(cache := Cache())
    identity = identity_of(closing_over([]), cache)
    del cache
    gc.collect()
    assert identity.family
    assert reference() is None


def test_decorating_in_every_request_takes_bounded_memory():
    def decorate(numbers):
        for number in numbers:
            identity_of(closing_over([number]), b"requests")

    decorate(range(1100))
    tracemalloc.start()
    try:
        decorate(range(1100, 2100))
        gc.collect()
        grown, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert grown < 20_000


HOOKS = (
    *("__getattribute__", "__getattr__", "__repr__", "__str__", "__hash__", "__eq__", "__bool__"),
    *("__iter__", "__len__", "__contains__", "__getitem__", "__reduce__", "__reduce_ex__"),
    *("__instancecheck__", "__subclasscheck__", "__dir__", "__cache_key__", "__call__"),
    *("items", "keys", "values", "copy"),
)


def hostile(base, touched):
    """An instance and its class, which note every use of a hook of theirs or the metaclass's."""

    def hook(*_):
        touched.append(True)
        raise RuntimeError

    hooks = dict.fromkeys(HOOKS, hook)
    properties = {name: property(hook) for name in ("__class__", "__dict__", "__wrapped__")}
    kind = type("Meta", (type,), hooks)("Hostile", (base,), hooks | properties)
    return base.__new__(kind), kind


def look_at(value):
    """As a closure, a default, a constant, a variable, an annotation and a class's member."""
    namespace = {"__name__": "shop", "VALUE": value, "value": value, "NESTED": {1: [(value,)]}}
    source = """
class Shop:
    member = value
    def __init__(self): self.held = value
def function(default=value) -> value:
    VALUE.seen.append(value.RATE)
    return VALUE, value, NESTED, Shop
"""
    exec(source, namespace)
    for each in value, [value], namespace["function"], namespace["Shop"]():
        assert identity_of(closing_over(each)).code().digest


@pytest.mark.parametrize("base", [object, dict, list, tuple, set, str, int, type(os), Exception])
def test_no_hook_of_an_object_or_its_class_is_run(base):
    touched = []
    for value in hostile(base, touched):
        look_at(value)
    assert not touched


@pytest.mark.parametrize(
    ("module", "name"),
    [("django.utils.functional", "SimpleLazyObject"), ("werkzeug.local", "LocalProxy")],
)
def test_a_lazy_proxy_is_not_woken(module, name):
    woken = []
    look_at(getattr(pytest.importorskip(module), name)(lambda: woken.append(True)))
    assert not woken


def test_django_settings_are_not_configured():
    settings = pytest.importorskip("django.conf").LazySettings()
    look_at(settings)
    assert not settings.configured


def test_a_mock_is_not_called():
    look_at(value := mock.MagicMock())
    assert value.mock_calls == []
