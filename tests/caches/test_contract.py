"""What every class of cache does, under every policy or on every server."""

import dataclasses
import datetime
import functools
import threading
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import HotsetError, NotAnInteger, ValueTooLarge


@pytest.fixture
def new_cache(new_cache, any_policy):
    return functools.partial(new_cache, policy=any_policy) if any_policy else new_cache


VALUES = [None, False, 0, "", b"", [], {}, 1.0, -0.0, True, 2**63, -(2**63), "é\ud800", "7", b"7"]
VALUES += [(1, 2), {1: 2}, {"a": [1, 1.0, None]}, [float("inf")], datetime.date.min, "v" * 50_000]


def test_a_value_comes_back_as_it_was(cache):
    for value in VALUES:
        cache.set("k", value)
        assert repr(cache.get("k", "absent")) == repr(cache["k"]) == repr(value)
    assert (cache.get("other"), cache.get("other", default=5)) == (None, 5)


def test_entry_is_gone_at_its_deadline(cache, clock):
    cache.set("k", "v", ttl=10)
    clock.advance(10 - clock.tick)
    assert (cache.get("k"), cache.ttl("k")) == ("v", clock.about(clock.tick))
    clock.advance(clock.tick)
    assert ("k" in cache, list(cache), len(cache), cache.get("k")) == (False, [], 0, None)
    assert clock.remotes or cache.stats().expired_removals == 1


def test_each_way_to_give_a_ttl(new_cache, clock):
    cache = new_cache(ttl=datetime.timedelta(minutes=1))
    cache["own"] = 1
    cache.put("never", 1, ttl=None)
    cache.set("given", 1, 20.07)
    cache.set("endless", 1, ttl=float("inf"))
    assert {key: cache.ttl(key) for key in cache} == {
        "own": clock.about(60),
        "never": None,
        "given": clock.about(20.07),
        "endless": None,
    }
    for ttl in 0, -1, datetime.timedelta(0):
        cache["k"] = 1
        cache.set("k", 2, ttl=ttl)
        with pytest.raises(KeyError):
            cache.ttl("k")


@pytest.mark.parametrize(("ttl", "error"), [("5m", TypeError), (float("nan"), ValueError)])
def test_a_bad_ttl_changes_nothing(cache, ttl, error):
    cache["k"] = "old"
    with pytest.raises(error, match="ttl must be"):
        cache.set("k", "new", ttl=ttl)
    assert cache["k"] == "old"


@pytest.mark.parametrize(
    "options",
    [{"max_entries": 0}, {"max_entries": 1.5}, {"max_bytes": "lots"}, {"ttl": 0}],
    ids=str,
)
def test_a_bad_setting_is_refused(new_cache, options):
    with pytest.raises((ValueError, TypeError), match=r"max_entries|not a size|ttl|'max_bytes'"):
        new_cache(**options)


def test_add_stores_only_an_absent_key(cache, clock):
    assert (cache.add("k", None, ttl=9), cache.add("k", 2), cache["k"]) == (True, False, None)
    clock.advance(9)
    assert (cache.add("k", 3, ttl=0), cache.add("k", 4), cache["k"]) == (False, True, 4)


def test_delete_and_touch_say_whether_the_key_was_there(cache, clock):
    cache.set_many({"a": 1, "b": 2, "c": 3}, ttl=5)
    assert [cache.touch("a", 50), cache.touch("b", None), cache.touch("x", 1)] == [
        True,
        True,
        False,
    ]
    clock.advance(5)
    assert (cache.ttl("a"), cache.ttl("b"), cache.touch("c", 9)) == (clock.about(45), None, False)
    assert [cache.touch("a", 0), cache.delete("a"), cache.delete("b"), cache.delete("c")] == [
        True,
        False,
        True,
        False,
    ]


def test_incr_counts_from_zero_and_keeps_the_deadline(new_cache, clock):
    cache = new_cache(ttl=10)
    assert cache.incr("n") == 1
    clock.advance(4)
    assert (cache.incr("n", -5), cache["n"], cache.ttl("n")) == (-4, -4, clock.about(6))
    for value in "text", 1.5, True, None:
        cache["n"] = value
        with pytest.raises(NotAnInteger):
            cache.incr("n")
        assert cache["n"] == value


def test_batches(cache):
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


def test_threads_lose_no_increment_no_hit_and_no_add(cache, clock):
    race_threads(cache, 60 if clock.remotes else 3000)


@pytest.mark.local
def test_nor_do_they_when_values_are_weighed(new_cache):
    race_threads(new_cache(max_bytes="4MiB"), 3000)


def race_threads(cache, rounds):
    barrier = threading.Barrier(6)
    cache["k"] = 1

    def work(_):
        barrier.wait()
        return sum(cache.incr("n") and cache["k"] and cache.add(f"k{n}", 1) for n in range(rounds))

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(work, range(6))) == rounds
    assert (cache.stats().hits, cache["n"]) == (6 * rounds, 6 * rounds)
