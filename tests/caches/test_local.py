import copy
import gc
import logging
import os
import pickle
import random
import subprocess
import sys
import time
import weakref
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset import Cache
from tests.support.servers import eventually


class Thing:
    pass


def python(script):
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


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


class Meddler:
    """Collides with others, and uses the cache whenever it is hashed, compared or dropped."""

    def __init__(self, name, meddle):
        self.name, self.meddle = name, meddle

    def __hash__(self):
        self.meddle()
        return self.name % 3

    def __eq__(self, other):
        self.meddle()
        return isinstance(other, Meddler) and self.name == other.name

    def __del__(self):
        self.meddle(may_raise=False)


@pytest.mark.parametrize("threads", [1, 4])
def test_keys_values_and_callbacks_may_raise_or_call_back(policy, threads):
    chance, calm = random.Random(1), []

    def act():
        key, value = Meddler(name := chance.randrange(30), meddle), Meddler(name, meddle)
        found = chance.choice([
            lambda: cache.set(key, value, chance.choice([None, 1e-5, 100])),
            lambda: cache.add(key, value) and None,
            lambda: cache.get(key),
            lambda: cache.pop(key, None),
            lambda: cache.clear() if name == 0 else cache.touch(key, 5) and None,
        ])()  # fmt: skip
        assert not found or found.name == name

    def meddle(may_raise=True):
        luck = 1 if calm else chance.random()
        if luck < 0.01 and may_raise:
            raise ZeroDivisionError
        if luck < 0.06:
            if luck < 0.02:
                time.sleep(0)
            attempt()

    def attempt(*_):
        try:
            act()
        except ZeroDivisionError:
            return

    cache = Cache(12, policy=policy, on_remove=None if threads == 1 else lambda *_: meddle(False))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(attempt, range(5000)))
    calm.append(True)
    time.sleep(0.001)
    names = [key.name for key in cache]
    assert len(names) == len(set(names)) == len(cache) <= 12


def test_an_audit_hook_cannot_catch_it_half_way():
    script = """
import sys, hotset
cache = hotset.Cache()
cache[1.5, 2] = "v"
sys.addaudithook(lambda *_: cache.clear())
print(cache.get((float("1.5"), 2)))
"""
    assert python(script) == "v"


def test_a_cycle_through_a_cache_is_collected():
    cache, thing = Cache(ttl=100), Thing()
    cache["k"], cache[thing], thing.cache = cache, thing, cache
    references = weakref.ref(cache), weakref.ref(thing)
    del cache, thing
    eventually(
        lambda: gc.collect() >= 0 and [reference() for reference in references] == [None, None]
    )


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


def test_expired_values_are_freed_with_no_further_calls():
    cache, thing = Cache(), Thing()
    cache.set("k", thing, ttl=0.01)
    reference = weakref.ref(thing)
    del thing
    eventually(lambda: reference() is None)


def test_importing_loads_no_server_and_starts_no_thread():
    script = """
import sys, threading, hotset
hotset.Cache(10)["k"] = 1
heavy = {"asyncio", "uvloop", "msgspec", "hotset.server", "hotset.commands", "hotset.engine.store"}
print(heavy & set(sys.modules), threading.active_count())
caches = [hotset.Cache(ttl=100) for _ in range(5)]
for cache in caches:
    cache["k"] = 1
print(threading.active_count())
"""
    assert python(script) == "set() 1\n2"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_sweeps_too():
    script = """
import os, threading, hotset
gone = threading.Event()
cache = hotset.Cache(ttl=100, on_remove=lambda *_: gone.set())
cache["k"] = 1
if not os.fork():
    cache.touch("k", 0.01)
    os._exit(gone.wait(20) + 6)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert python(script) == "7"


@pytest.mark.parametrize(
    ("theirs", "ours"), [("maxsize", "max_entries"), ("getsizeof", "sizeof"), ("timer", "clock")]
)
def test_another_librarys_argument_is_answered_with_ours(theirs, ours):
    with pytest.raises(TypeError, match=f"has no argument {theirs}. Write {ours}= instead"):
        Cache(**{theirs: 1})
