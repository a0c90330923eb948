"""`ignore` leaves arguments out of a key, and a function that needs it says so."""

import asyncio
import functools
import gc
import weakref

import pytest

from hotset import cached

ALSO_REMOTE = True


class Session:
    pass


def passing_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


@pytest.mark.parametrize("wrap", [lambda function: function, passing_on])
def test_ignored_argument_is_no_part_of_the_key(cache, serial, wrap):
    @cached(cache, ignore=["db"])
    @wrap
    def product(db, number, language="en"):
        return serial()

    assert [product(Session(), 7), product(number=7, db=[]), product(None, 7, "en")] == [0, 0, 0]
    assert [product(Session(), 8), product(Session(), 7, "fr")] == [1, 2]


@pytest.mark.parametrize(
    ("args", "kwargs"),
    [
        ((7, "fr"), {}),
        ((Session(), 7, "fr"), {}),
        ((7,), {"language": "fr"}),
        ((7,), {"language": "fr", "db": Session()}),
        ((Session(), 7), {"language": "fr"}),
        ((), {"number": 7, "language": "fr"}),
    ],
)
def test_invalidate_works_with_or_without_the_ignored_arguments(cache, serial, args, kwargs):
    product = cached(cache, ignore="db")(lambda db, number, language="en": serial())
    assert [product(None, 7, "fr"), product(None, 7)] == [0, 1]
    assert product.invalidate(*args, **kwargs)
    assert [product(None, 7, "fr"), product(None, 7)] == [2, 1]


def test_invalidate_still_needs_the_other_arguments():
    with pytest.raises(TypeError, match="missing a required argument: 'number'"):
        cached(ignore=["db"])(lambda number, db: None).invalidate(db=None)


def test_ignoring_self_shares_results_between_instances(cache, serial):
    class Repository:
        __slots__ = ()  # so it could not be keyed by identity

        @cached(cache, ignore=["self"])
        async def find(self, number):
            return serial()

    def find(number):
        return asyncio.run(Repository().find(number))

    assert [find(1), find(1), find(2)] == [0, 0, 1]
    assert [Repository().find.invalidate(1), Repository.find.invalidate(2)] == [True, True]
    assert [find(1), find(2)] == [2, 3]


def test_one_function_with_other_arguments_ignored_has_other_results(cache):
    def pair(a, b):
        return [a, b]

    assert cached(cache, ignore="a")(pair)(1, 2) == [1, 2]
    assert cached(cache, ignore="b")(pair)(2, 1) == [2, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": ["bd"]}, r"<lambda>\(\) has no parameter 'bd' to ignore. It has number, db."),
        ({"ignore": [0]}, "ignore takes the names of parameters"),
        ({"ignore": 0}, "ignore takes the names of parameters"),
        ({"ignore": ["db"], "key": id}, "either key or ignore"),
    ],
)
def test_bad_ignore_is_refused_at_decoration(options, message):
    with pytest.raises(TypeError, match=message):
        cached(**options)(lambda number, db: None)


def test_function_with_a_new_session_in_each_call_warns_once(caplog):
    @cached(max_entries=5)
    def product(number, db):
        return number

    for number in range(500):
        product(number % 3, Session())
    (warning,) = caplog.messages
    assert "product() has missed 100 times" in warning
    assert "argument 'db'" in warning
    assert "ignore=['db']" in warning


def test_method_of_a_new_instance_in_each_call_warns_once(cache, caplog):
    class View:
        @cached(cache)
        def page(self):
            return 1

    for _ in range(120):
        View().page()
    (warning,) = caplog.messages
    assert "ignore=['self']" in warning


def test_functions_that_may_yet_hit_do_not_warn(caplog):
    class Shape:
        @cached
        def area(self):
            return 1

    function, session = cached(lambda number, db: number), Session()
    shapes = [Shape() for _ in range(300)]
    for number, shape in enumerate(shapes):
        function(number, session)
        shape.area()
    assert caplog.messages == []


def test_watching_for_hits_keeps_no_argument_alive():
    function, session = cached(lambda db: 1), Session()
    function(session)
    function.cache_clear()
    session = weakref.ref(session)
    gc.collect()
    assert session() is None
