"""What every class of cache does, under every policy or on every server."""

import asyncio
import dataclasses
import datetime
import functools
import threading
import time
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest

from hotset import HotsetError, NotAnInteger, ValueTooLarge
from hotset.caches.contract import CacheContract
from hotset.caches.for_adapters import delete_where, incr_existing, run_blocking
from tests.caches.conftest import CROSS_PROCESS_KINDS, REMOTE_KINDS


@pytest.fixture
def new_cache(new_cache, any_policy):
    return functools.partial(new_cache, policy=any_policy) if any_policy else new_cache


# Reading and writing

VALUES = [None, False, 0, "", b"", [], {}, 1.0, -0.0, True, 2**63, -(2**63), "é\ud800", "7", b"7"]
VALUES += [(1, 2), {1: 2}, {"a": [1, 1.0, None]}, [float("inf")], datetime.date.min, "v" * 50_000]


def test_a_value_comes_back_as_it_was(cache):
    for value in VALUES:
        cache.set("k", value)
        assert repr(cache.get("k", "absent")) == repr(cache["k"]) == repr(value)
    assert (cache.get("other"), cache.get("other", default=5)) == (None, 5)


@pytest.mark.parametrize(
    "options",
    [{"max_entries": 0}, {"max_entries": 1.5}, {"max_bytes": "lots"}, {"ttl": 0}],
    ids=str,
)
def test_a_bad_setting_is_refused(new_cache, options):
    with pytest.raises((ValueError, TypeError), match=r"max_entries|not a size|ttl|'max_bytes'"):
        new_cache(**options)


def test_add_stores_only_an_absent_key(cache, clock):
    assert (cache.add("k", None, ttl=900), cache.add("k", 2), cache["k"]) == (True, False, None)
    clock.advance(900)
    assert (cache.add("k", 3, ttl=0), cache.add("k", 4), cache["k"]) == (False, True, 4)


def test_delete_where_removes_only_the_keys_that_match(cache):
    cache.set_many({"user:1": 1, "user:2": 2, "page:1": 3})
    delete_where(cache, lambda key: key.startswith("user:"))
    assert dict(cache.items()) == {"page:1": 3}


def test_delete_prefix_removes_and_counts_the_keys_that_begin_with_it(cache, clock):
    cache.set_many({f"user:{number}": number for number in range(1100)})
    cache.set("user:expired", 1, ttl=100)
    cache.set_many({"user": 1, "a user:1": 2, "é:1": 3})
    clock.advance(100)
    assert (cache.get("user:7"), cache.delete_prefix("user:")) == (7, 1100)
    assert cache.get("user:7") is None
    assert (cache.delete_prefix("user:"), cache.delete_prefix("é")) == (0, 1)
    assert sorted(cache) == ["a user:1", "user"]
    assert (cache.delete_prefix(""), len(cache)) == (2, 0)


def test_a_prefix_is_not_a_pattern(cache):
    prefixes = ["*", "?", "[ab]", "\\", "{a}"]
    cache.set_many(dict.fromkeys([f"{prefix}1" for prefix in [*prefixes, "a"]], 1))
    assert [cache.delete_prefix(prefix) for prefix in prefixes] == [1] * len(prefixes)
    with pytest.raises(TypeError, match="prefix must be str or bytes"):
        cache.delete_prefix(("a",))
    assert list(cache) == ["a1"]


def test_delete_prefix_beats_a_load_that_is_under_way(cache):
    assert cache.get_or_load("user:1", lambda: cache.delete_prefix("user:")) == 0
    assert "user:1" not in cache


@pytest.mark.parametrize("kind", ["Cache"])
@pytest.mark.parametrize("any_policy", [None])
def test_in_a_process_a_prefix_matches_only_keys_of_its_own_type(cache):
    cache.set_many({"a1": 1, b"a2": 2, b"a3": 3, ("a",): 4, 5: 5})
    assert (cache.delete_prefix("a"), cache.delete_prefix(b"a"), len(cache)) == (1, 2, 2)


@pytest.mark.parametrize("kind", CROSS_PROCESS_KINDS)
@pytest.mark.parametrize("any_policy", [None])
def test_across_processes_a_prefix_matches_bytes_and_leaves_records(cache):
    cache.set_many({"a1": 1, b"a\xff": 2, "é": 3})
    cache._swap_record("a record", None, b"kept", None)
    assert (cache.delete_prefix("a"), cache.delete_prefix(b"\xc3"), len(cache)) == (2, 1, 0)
    assert cache._read_record("a record") == (b"kept", None)


@pytest.mark.parametrize("kind", REMOTE_KINDS)
@pytest.mark.parametrize("any_policy", [None])
def test_aincr_takes_a_ttl_and_adelete_prefix_counts(cache, clock):
    async def main():
        assert [await cache.aincr("n:1", ttl=500), await cache.aincr("n:1", 2, 900)] == [1, 3]
        assert cache.ttl("n:1") == clock.about(500)
        await cache.aset("other", 1)
        assert (await cache.adelete_prefix("n:"), list(cache)) == (1, ["other"])

    asyncio.run(main())


def test_run_blocking_gives_the_functions_result(cache):
    assert (asyncio.run(run_blocking(cache, lambda: cache.incr("n", 5))), cache["n"]) == (5, 5)


def test_it_has_the_contracts_attributes(new_cache):
    cache = new_cache(ttl=600)
    assert [name for name in CacheContract.__annotations__ if not hasattr(cache, name)] == []
    assert (cache.default_ttl, cache.max_entries) == (600, None)


def test_batches_read_write_and_delete_several_keys(cache):
    cache.set_many({"a": None, "b": 2})
    assert cache.get_many(iter(["a", "x", "b"])) == {"a": None, "b": 2}
    assert cache.delete_many(["a", "a", "x"]) == 1
    with pytest.raises(TypeError, match="not one key"):
        cache.delete_many("b")


def test_it_is_a_mutable_mapping(cache):
    assert isinstance(cache, MutableMapping)
    cache.update({"a": 1}, b=None)
    assert (cache == {"a": 1, "b": None}, ("b", None) in cache.items(), 1 in cache.values()) == (
        True,
    ) * 3
    assert (
        cache.setdefault("b", 5),
        cache.setdefault("c", 3),
        cache.pop("a"),
        cache.pop("a", 9),
    ) == (None, 3, 1, 9)
    del cache["c"]
    assert cache.popitem() == ("b", None)
    for act in (
        lambda: cache["a"],
        lambda: cache.pop("a"),
        cache.popitem,
        lambda: cache.__delitem__("a"),
    ):
        with pytest.raises(KeyError):
            act()
    cache["z"] = 1
    cache.clear()
    assert not cache


def test_it_can_be_changed_while_it_is_iterated(cache, clock):
    numbers = range(1200 if clock.remotes else 3000)
    cache.set_many({str(number): number for number in numbers})
    assert sorted(cache.pop(key) for key, _ in cache.items()) == list(numbers)


# TTLs and deadlines


def test_entry_is_gone_at_its_deadline(cache, clock):
    expired_before = cache.stats().expired_removals  # a server counts for all its clients
    cache.set("k", "v", ttl=1000)
    clock.advance(1000 - 2 * clock.tick)
    assert (cache.get("k"), cache.ttl("k")) == ("v", clock.about(2 * clock.tick))
    clock.advance(clock.tick)
    assert cache.get("k") == "v"
    clock.advance(clock.tick)
    assert ("k" in cache, list(cache), len(cache)) == (False, [], 0)
    assert cache.stats().expired_removals > expired_before
    assert cache.get("k") is None
    assert clock.remotes or cache.stats().expired_removals == 1


WRITES_WITH_A_TTL = {
    "set": lambda cache: cache.set("k", 1, 1000),
    "set_many": lambda cache: cache.set_many({"k": 1}, 1000),
    "add": lambda cache: cache.add("k", 1, 1000),
    "incr": lambda cache: cache.incr("k", ttl=1000),
    "touch": lambda cache: (cache.set("k", 1, None), cache.touch("k", 1000)),
    "get_or_load": lambda cache: cache.get_or_load("k", lambda: 1, 1000),
}


def test_every_write_with_a_ttl_expires(cache, clock):
    for name, write in WRITES_WITH_A_TTL.items():
        write(cache)
        clock.advance(900)
        assert cache.get("k") == 1, name
        clock.advance(100)
        assert ("k" in cache, cache.get("k")) == (False, None), name


@pytest.mark.parametrize("kind", REMOTE_KINDS)
@pytest.mark.parametrize("any_policy", [None])
def test_the_near_cache_drops_an_entry_at_its_deadline_without_being_told(cache):
    """In real time. Invalidations are read only during calls, so none can do this for it."""
    near, ttl = cache._near.entries, 0.05
    while not near:  # on a busy machine, a short TTL may end before the read
        ttl *= 2
        assert ttl < 30, "the near cache keeps nothing"
        cache.set("k", "v", ttl)
        cache.get("k")  # which meets the write's invalidation, if the key was read before
        cache.get("k")
    time.sleep(ttl + 0.002)  # a server counts whole milliseconds
    assert len(near) == 0
    assert (cache.get("k"), "k" in cache) == (None, False)


def test_each_way_to_give_a_ttl(new_cache, clock):
    cache = new_cache(ttl=datetime.timedelta(minutes=10))
    cache["own"] = 1
    cache.put("never", 1, ttl=None)
    cache.set("given", 1, 200.07)
    cache.set("fraction", 1, Fraction(601, 2))
    cache.set("endless", 1, ttl=float("inf"))
    assert {key: cache.ttl(key) for key in cache} == {
        "own": clock.about(600),
        "never": None,
        "given": clock.about(200.07),
        "fraction": clock.about(300.5),
        "endless": None,
    }
    for ttl in 0, -1, datetime.timedelta(0):
        cache["k"] = 1
        cache.set("k", 2, ttl=ttl)
        with pytest.raises(KeyError):
            cache.ttl("k")


@pytest.mark.parametrize(
    ("ttl", "error"), [(b"5m", TypeError), ("soon", ValueError), (float("nan"), ValueError)]
)
def test_a_bad_ttl_changes_nothing(cache, ttl, error):
    cache["k"] = "old"
    with pytest.raises(error, match="ttl must be"):
        cache.set("k", "new", ttl=ttl)
    assert cache["k"] == "old"


def test_delete_and_touch_say_whether_the_key_was_there(cache, clock):
    cache.set_many({"a": 1, "b": 2, "c": 3}, ttl=500)
    assert [cache.touch("a", 5000), cache.touch("b", None), cache.touch("x", 1)] == [
        True,
        True,
        False,
    ]
    clock.advance(500)
    assert (cache.ttl("a"), cache.ttl("b"), cache.touch("c", 9)) == (clock.about(4500), None, False)
    assert [cache.touch("a", 0), cache.delete("a"), cache.delete("b"), cache.delete("c")] == [
        True,
        False,
        True,
        False,
    ]


def test_incr_counts_from_zero_and_keeps_the_deadline(new_cache, clock):
    cache = new_cache(ttl=1000)
    assert cache.incr("n") == 1
    clock.advance(400)
    assert (cache.incr("n", -5), cache["n"], cache.ttl("n")) == (-4, -4, clock.about(600))
    for value in "text", 1.5, True, None:
        cache["n"] = value
        with pytest.raises(NotAnInteger):
            cache.incr("n")
        assert cache["n"] == value


def test_incr_gives_its_ttl_only_to_a_key_that_it_makes(new_cache, clock):
    cache = new_cache(ttl=5000)
    assert (cache.incr("n", ttl="10m"), cache.incr("endless", ttl=None)) == (1, 1)
    clock.advance(400)
    assert [cache.incr("n", 1, ttl) for ttl in (900, None, 0)] == [2, 3, 4]
    assert cache.incr("endless", ttl=100) == 2
    assert (cache.ttl("n"), cache.ttl("endless")) == (clock.about(200), None)
    clock.advance(200)
    assert (cache.incr("n", 7, 900), cache.ttl("n")) == (7, clock.about(900))


def test_incr_makes_no_key_with_a_ttl_that_is_over_or_bad(cache):
    assert (cache.incr("n", 5, ttl=0), cache.incr("n", 5, ttl=-1)) == (5, 5)
    with pytest.raises(ValueError, match="ttl must be"):
        cache.incr("n", ttl="soon")
    assert "n" not in cache


@pytest.mark.parametrize("kind", CROSS_PROCESS_KINDS)
@pytest.mark.parametrize("any_policy", [None])
def test_incr_existing_creates_no_key_and_keeps_the_deadline(cache, clock):
    assert (incr_existing(cache, "n", 1), "n" in cache) == (None, False)
    cache.set("n", 5, ttl=600)
    assert (incr_existing(cache, b"n", -5), cache.ttl("n")) == (0, clock.about(600))


# Limits, eviction and statistics


@pytest.mark.local
def test_each_policy_picks_its_victim(new_cache, any_policy):
    cache = new_cache(max_entries=3)
    cache.update(a=1, b=2, c=3)
    for key in "bbcaba" + "a":
        cache.get(key)
    cache.get("c")
    cache["d"] = 4
    victims = {"lru": "b", "fifo": "a", "lfu": "c", "tinylfu": "c"}
    assert set("abcd") - set(cache) == {victims[any_policy]}


@pytest.mark.local
def test_looking_changes_neither_order_nor_statistics(new_cache):
    cache = new_cache(max_entries=2)
    cache.update(a=1, b=2)
    before = cache.stats()
    assert ("a" in cache, "x" in cache, cache.ttl("a"), dict(cache.items())) == (
        True,
        False,
        None,
        {"a": 1, "b": 2},
    )
    assert (sorted(cache.values()), cache.stats()) == ([1, 2], before)
    cache["c"] = 3
    assert "a" not in cache


@pytest.mark.local
def test_statistics_are_exact_and_frozen(new_cache):
    cache = new_cache(max_entries=2, max_bytes="1MiB")
    cache.update(a=1, b=2, c=3)
    cache.get_many(["b", "c", "c", "a"])
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats.total_requests, stats.hit_rate) == (3, 1, 4, 0.75)
    assert (stats.current_size, stats.evictions, stats.size_bytes > 0) == (2, 1, True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.hits = 0


@pytest.mark.local
def test_bytes_are_limited_and_the_last_value_is_kept(new_cache):
    cache = new_cache(max_bytes="256KiB")
    for number in range(300):
        cache[str(number % 70)] = value = b"v" * (number * 97 % 20_000)
        assert cache[str(number % 70)] == value
        assert cache.stats().size_bytes <= 256 * 1024


@pytest.mark.local
def test_a_value_that_can_never_fit_leaves_nothing_stale(new_cache):
    cache = new_cache(max_bytes="256KiB")
    cache.update(k="old", other=1)
    with pytest.raises(ValueTooLarge) as caught:
        cache["k"] = b"v" * 300_000
    assert (isinstance(caught.value, HotsetError), list(cache)) == (True, ["other"])


# Threads


def test_threads_lose_no_increment_no_hit_and_no_add(cache, clock):
    race_threads(cache, 60 if clock.remotes else 3000)


@pytest.mark.local
def test_threads_lose_nothing_when_values_are_weighed(new_cache):
    race_threads(new_cache(max_bytes="4MiB"), 3000)


def test_threads_that_race_to_make_a_counter_lose_no_increment_and_no_ttl(cache, clock):
    keys = [str(number) for number in range(20 if clock.remotes else 500)]
    with ThreadPoolExecutor(4) as pool:
        totals = pool.map(lambda key: cache.incr(key, ttl=900), sorted(keys * 4))
        assert sorted(totals) == sorted([1, 2, 3, 4] * len(keys))
    assert [cache.ttl(key) for key in keys] == [clock.about(900)] * len(keys)


def race_threads(cache, rounds):
    barrier = threading.Barrier(6)
    cache["k"] = 1

    def work(_):
        barrier.wait()
        return sum(cache.incr("n") and cache["k"] and cache.add(f"k{n}", 1) for n in range(rounds))

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(work, range(6))) == rounds
    assert (cache.stats().hits, cache["n"]) == (6 * rounds, 6 * rounds)


def test_ttl_may_be_text(cache, clock):
    cache.set("k", "v", ttl="5m")
    assert cache.ttl("k") == clock.about(300)


def test_each_coroutine_does_what_its_call_does(cache, clock):
    async def main():
        await cache.aset("a", 1, ttl=500)
        await cache.aset_many({"b": "two", "c": None})
        assert (await cache.aadd("a", 5), await cache.aadd("d", 4)) == (False, True)
        assert (await cache.aincr("a", 2), cache.ttl("a")) == (3, clock.about(500))
        assert (await cache.atouch("b", 900), await cache.atouch("x", 900)) == (True, False)
        assert (await cache.aget("b"), await cache.aget("x", "default")) == ("two", "default")
        assert await cache.aget_many(["a", "c", "x"]) == {"a": 3, "c": None}
        assert (await cache.adelete("a"), await cache.adelete_many(["a", "c", "d"])) == (True, 2)
        assert (await cache.aincr("n:1", ttl=700), cache.ttl("n:1")) == (1, clock.about(700))
        assert await cache.adelete_prefix("n:") == 1

    asyncio.run(main())
    assert (list(cache), cache.ttl("b")) == (["b"], clock.about(900))
