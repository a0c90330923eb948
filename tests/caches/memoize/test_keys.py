"""Which calls share an entry, and which never do."""

import functools
import pickle
import runpy
from collections import namedtuple

import pytest

from hotset import Cache, UnstableKey, cached

ALSO_REMOTE = True


Point = namedtuple("Point", "x")


def test_calls_that_are_the_same_share_an_entry(memoize, serial):
    one = memoize(lambda x=1: serial())
    assert {one(1), one(x=1), one()} == {0}
    many = memoize(lambda a, /, b=2, *rest, c=3, **more: serial())
    assert {many(1, x=1, y=2), many(1, 2, c=3, y=2, x=1), many(1, b=2, y=2, x=1)} == {1}
    assert len({many(1, 2, 3), many(1, c=4), many(1, 2, (3,)), many(1, a=1)}) == 4
    assert {one({"a": 1, "b": {2, 3}}), one({"b": {3, 2}, "a": 1})} == {6}


def test_calls_that_differ_never_share_an_entry(memoize, serial):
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


def test_a_wrapper_may_take_other_arguments_than_it_declares(memoize, serial):
    def query(connection, text):
        return serial()

    function = memoize(functools.wraps(query)(lambda text: query(None, text)))
    assert [function("a"), function("b"), function("a")] == [0, 1, 0]

    def page(connection, number=1, size=20):
        return number, size

    function = memoize(functools.wraps(page)(lambda *args: page(None, *args)))
    assert [function(5), function(5, 1)] == [(5, 20), (5, 1)]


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


def test_defaults_that_have_no_key_are_told_apart(cache):
    class Step:
        __hash__ = None

        def __init__(self, name):
            self.name = name

    upper, lower = Step("upper"), Step("lower")
    function = cached(cache)(lambda first=upper, then=lower: [first.name, then.name])
    for _ in range(2):
        assert [function(), function(upper, lower)] == [["upper", "lower"]] * 2
        assert [function(lower, upper), function(lower)] == [["lower", "upper"], ["lower"] * 2]
    assert function.stats().misses == 3


@pytest.mark.parametrize(("later", "hits"), [("en", 1), ("fr", 0)])
def test_snapshot_of_its_own_cache_knows_the_defaults(tmp_path, later, hits):
    def greeter(default):
        return cached(lambda name, language=default: f"{language}:{name}")

    before, after = greeter("en"), greeter(later)
    before("x")
    before.cache.save(tmp_path / "saved")
    after.cache.load(tmp_path / "saved")
    assert (after("x", later), after.stats().hits) == (f"{later}:x", hits)


def test_file_that_is_run_twice_shares_no_results_in_a_cache(tmp_path):
    plugin, cache = tmp_path / "plugin.py", Cache()
    plugin.write_text("from hotset import cached\n@cached(cache)\ndef setting(): return conf['n']")
    runs = [runpy.run_path(plugin, {"cache": cache, "conf": {"n": n}}) for n in (1, 2)]
    assert [each["setting"]() for each in runs] == [1, 2]
    assert len(pickle.loads(pickle.dumps(cache))) == 2
