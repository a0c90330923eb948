"""For any signature, two calls share an entry exactly when the function would see the same."""

import itertools
import string
import struct
import subprocess
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hotset import Cache, cached

VALUES = [0, 1, True, 1.0, 0.0, -0.0, "a", "b", b"a", None, (), (1,), (1.0,), ("a", 1), ((1,),)]
VALUES += [
    [1],
    0.5,
    (0.5,),
    2.0**70,
    1e300,
    dict,
    (..., "keywords"),
    2**70,
    datetime(2020, 1, 1, tzinfo=UTC),
]
VALUES += [datetime(2020, 1, 1, tzinfo=ZoneInfo("Europe/London")), datetime(2020, 1, 1)]


@st.composite
def signatures(draw):
    """Its parameters as text, their names, and the defaults that the text refers to."""
    counts = [draw(st.integers(0, 2)) for _ in range(3)]
    names, defaults = list("abcdef"[: sum(counts)]), draw(values_for("abcdef"))
    positional = counts[0] + counts[1]
    required = draw(st.integers(0, positional))
    optional = names[required:positional] + [n for n in names[positional:] if draw(st.booleans())]
    words = [f"{name}=defaults['{name}']" if name in optional else name for name in names]
    if has_args := draw(st.booleans()):
        names.append("args")
    if has_args or counts[2]:
        words.insert(positional, "*args" if has_args else "*")
    if counts[0]:
        words.insert(counts[0], "/")
    if draw(st.booleans()):
        words.append("**kwargs")
        names.append("kwargs")
    return ", ".join(words), names, defaults


def values_for(names):
    return st.fixed_dictionaries({name: st.sampled_from(VALUES) for name in names})


def outcome(function, args, kwargs):
    try:
        return function(*args, **kwargs)
    except TypeError:
        return TypeError


@pytest.mark.parametrize("is_own", [False, True])
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(signature=signatures(), chance=st.randoms(use_true_random=False), data=st.data())
def test_calls_share_an_entry_only_if_they_are_the_same(cache, is_own, signature, chance, data):
    text, names, defaults = signature
    ignored = data.draw(st.sets(st.sampled_from(names), max_size=1)) if names else ()
    seen = {"kwargs": "sorted(kwargs.items())"}
    shown = ", ".join(seen.get(name, name) for name in names if name not in ignored)
    plain = eval(f"lambda {text}: repr([{shown}])", {"defaults": defaults})
    cache.clear()
    memoized = cached(None if is_own else cache, ignore=ignored)(plain)
    values, results = [*chance.sample(VALUES, 2), *list(defaults.values())[:3]], set()
    for _ in range(30):
        args = chance.choices(values, k=chance.randrange(5))
        kwargs = {n: chance.choice(values) for n in chance.sample("abcdxyz", chance.randrange(4))}
        results.add(expected := outcome(plain, args, kwargs))
        assert outcome(memoized, args, kwargs) == expected
    assert memoized.stats().misses == len(results - {TypeError})


def test_any_two_values_are_told_apart_in_any_place(cache):
    function = cached(cache)(lambda *args, **kwargs: repr((args, kwargs)))
    for one, other in [*itertools.product(VALUES, repeat=2)] * 2:
        assert function(one, other) == repr(((one, other), {}))
        assert function((one, other)) == repr((((one, other),), {}))
        assert function(one, x=other) == repr(((one,), {"x": other}))
    assert function.stats().hits == function.stats().misses


@pytest.mark.parametrize("count", [7, 8, 23, 24, 25, 3000])
def test_call_may_have_any_number_of_arguments(memoize, serial, count):
    class Owner:
        @memoize
        def method(self, *args, **kwargs):
            return serial()

    method, keywords = Owner().method, {f"k{number}": number for number in range(count)}
    backwards = dict(reversed(keywords.items()))
    assert [method(*range(count)), method(*range(count)), method(*range(count - 1), 0)] == [0, 0, 1]
    assert [method(**keywords), method(**backwards), method(**keywords | {"k3": 0})] == [2, 2, 3]


def test_keyword_that_was_put_together_at_run_time_finds_its_parameter(memoize, serial):
    function = memoize(lambda first, **others: serial())
    assert [function(1), function(**{"".join(["fir", "st"]): 1})] == [0, 0]


@pytest.mark.linux
@pytest.mark.parametrize("length", [0, 5, 6, 7, 14, 300])
def test_digest_in_a_shared_key_is_openssls_siphash(program, length):
    from hotset.caches.memoize.keys.stable_keys import StableKeySpace, encode
    from hotset.caches.memoize.versions import Registration

    secret, text = bytes(range(16)), "x" * length
    command = [program("openssl", "openssl"), "mac", "-macopt", f"hexkey:{secret.hex()}"]
    digest = subprocess.check_output([*command, "SIPHASH"], input=encode(text)).decode()
    letters = string.digits + string.ascii_letters + "-_"
    words = struct.unpack("<2Q", bytes.fromhex(digest))
    expected = "".join(letters[word >> shift & 63] for word in words for shift in range(0, 64, 6))
    for prefix in "plain:", "déjà:":
        key = cached(Cache())(lambda x: x)._key_in(
            StableKeySpace(Registration(prefix, secret, ()), ()), (text,), ()
        )
        assert key == prefix + expected
