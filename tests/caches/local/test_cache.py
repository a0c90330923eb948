"""What only Cache does."""

import copy
import logging
import pickle
from collections import OrderedDict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset import Cache


class Thing:
    pass


def test_values_are_kept_by_reference_under_any_hashable_key():
    cache, value = Cache[object, list](), []
    keys = [None, 1, (1, ("a", 2.5)), frozenset("ab"), Thing(), "1", b"1", -1, -2]
    cache.set_many(dict.fromkeys(keys, value))
    assert len(cache) == len(keys)
    assert cache[1.0] is cache[(True, ("a", 2.5))] is value
    with pytest.raises(TypeError, match="unhashable"):
        cache[[]] = 1


@given(
    st.lists(
        st.tuples(st.sampled_from("sssgdtwc"), st.integers(0, 20), st.none() | st.integers(1, 40)),
        max_size=200,
    )
)
def test_it_follows_a_plain_lru(steps):
    now, model = 0, OrderedDict()
    cache = Cache(8, clock=lambda: now)
    for action, key, ttl in steps:
        if action == "s":
            cache.set(key, key, ttl)
            model[key] = ttl and now + ttl
        elif action == "g":
            assert cache.get(key) == (key if key in model else None)
        elif action == "d":
            assert cache.delete(key) == (model.pop(key, 0) != 0)
        elif action == "t" and cache.touch(key, ttl):
            model[key] = ttl and now + ttl
        elif action == "w":
            now += key
        elif action == "c" and key == 0:
            cache.clear()
            model.clear()
        if action in "sgt" and key in model:
            model.move_to_end(key)
        model = OrderedDict([item for item in model.items() if not item[1] or item[1] > now][-8:])
        assert list(cache) == list(model)


def test_on_remove_is_told_each_reason(clock):
    removed = []
    cache = Cache(2, on_remove=lambda *event: removed.append(event), clock=clock)
    cache.update([("a", 1), ("a", 2), ("b", 3), ("c", 4)])
    cache.touch("b", 1)
    clock.advance(1)
    cache["b"] = 5
    del cache["c"]
    cache.close()
    assert removed == [
        ("a", 1, "replaced"),
        ("a", 2, "evicted"),
        ("b", 3, "expired"),
        ("c", 4, "deleted"),
        ("b", 5, "deleted"),
    ]


def test_a_failing_callback_is_logged_and_the_others_still_run(caplog):
    cache = Cache(on_remove=lambda *_: 1 / 0)
    cache.update(a=1, b=2)
    cache.clear()
    assert (len(cache), caplog.text.count("ZeroDivisionError: ")) == (0, 2)


def test_the_default_size_counts_what_a_value_holds():
    cache, thing = Cache(max_bytes="1MB"), Thing()
    thing.data, thing.cache, thing.self = {"k" * 10_000: [b"v" * 50_000] * 9}, cache, thing
    cache["k"] = thing
    assert 60_000 < cache.stats().size_bytes < 62_000


def test_a_growing_value_evicts_others_and_not_itself(policy):
    cache = Cache(max_bytes=10, sizeof=len, policy=policy)
    cache.update(a="123", b="123", c="123")
    cache["a"] = "1234567"
    assert (set(cache), cache.stats().size_bytes) == ({"a", "c"}, 10)


def test_debug_logging_follows_the_loggers_level(caplog):
    cache = Cache(1)
    cache["quiet"] = 1
    with caplog.at_level(logging.DEBUG, "hotset"):
        cache["a\n"] = cache.get("x")
        cache.get("a\n")
    cache.get("quiet again")
    assert caplog.messages == ["miss 'x'", "evicted 'quiet'", r"set 'a\n'", r"hit 'a\n'"]


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_has_the_settings_order_and_deadlines(duplicate):
    cache = Cache(3, max_bytes=100, sizeof=len, ttl=500)
    cache.set("a", [1], ttl=None)
    cache.update(b=[2], c=[3])
    cache.get("a")
    twin = duplicate(cache)
    assert (twin["a"] is cache["a"]) == (duplicate is copy.copy)
    twin["d"] = [4]
    assert (list(twin), list(cache), twin.stats().size_bytes) == (list("cad"), list("bca"), 3)
    assert (twin.ttl("a"), 400 < twin.ttl("c") <= 500) == (None, True)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("maxsize", "max_entries"), ("getsizeof", "sizeof"), ("timer", "clock")]
)
def test_another_librarys_argument_is_answered_with_ours(theirs, ours):
    with pytest.raises(TypeError, match=f"has no argument {theirs}. Write {ours}= instead"):
        Cache(**{theirs: 1})
