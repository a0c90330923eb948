"""Threads that use one cache at once. They matter most on a build without the GIL."""

import itertools
import threading
from collections import Counter
from contextlib import suppress
from functools import partial

import pytest

from hotset import Cache, CacheClosed, SharedCache
from tests.caches.threads.racing import THREADS, race, race_copies
from tests.support.servers import eventually

ALSO_REMOTE = True


class Key:
    """Its hash collides, and comparing it runs Python code."""

    def __init__(self, number):
        self.number = number

    def __hash__(self):
        return self.number % 16

    def __eq__(self, other):
        return self.number == other.number


def value_for(key, chance):
    return [key] * chance.choice([1, 2, 60, 600])


def check(key, value):
    assert value is None or set(value) == {key}


@pytest.mark.local
def test_mixed_calls_give_only_right_values_and_count_every_read(new_cache, policy, clock):
    cache = new_cache(max_entries=100, policy=policy, curve=True)
    names = [f"key{number}" for number in range(300)]

    def use(chance):
        for key in chance.choices(names, k=5000):
            check(key, cache.get(key))
            match chance.randrange(12):
                case 0:
                    cache.delete(key)
                case 1:
                    check(key, cache.pop(key, None))
                case 2:
                    cache.touch(key, 2)
                case 3:
                    cache.add(key, value_for(key, chance))
                case 4:
                    cache.set_many({each: [each] for each in chance.sample(names, 3)})
                case _:
                    cache.set(key, value_for(key, chance), chance.choice([None, 1, 3]))

    def disturb(chance):
        clock.advance(1)
        for key, value in cache.items():
            check(key, value)
        cache.curve()
        if chance.random() < 0.2:
            cache.clear()

    race_copies(use, beside=disturb)
    stats = cache.stats()
    assert stats.hits + stats.misses == THREADS * 5000
    assert stats.current_size == len(set(cache)) <= 100


@pytest.mark.parametrize("make_key", [int, lambda n: (n, str(n)), Key], ids=["int", "tuple", "Key"])
def test_each_value_is_reported_as_removed_exactly_once(policy, make_key):
    removed, serial = [], itertools.count()
    cache = Cache(
        max_bytes=100, sizeof=len, policy=policy, on_remove=lambda *what: removed.append(what)
    )

    def write(chance):
        stored = []
        for number in chance.choices(range(120), k=4000):
            stored.append(value := (number, next(serial)))
            cache.set(make_key(number), value, chance.choice([None, 0.0001]))
            assert cache.get(make_key(number), value)[0] == number
            cache.delete(make_key(chance.randrange(400)))
        return stored

    stored = race_copies(write, beside=lambda chance: len(cache) > 45 and cache.clear())
    cache.clear()
    eventually(lambda: len(removed) >= THREADS * 4000)  # the sweeper may be reporting some
    assert sorted(value for _, value, _ in removed) == sorted(itertools.chain(*stored))
    assert all(key == make_key(value[0]) for key, value, _ in removed)
    reasons, stats = Counter(reason for *_, reason in removed), cache.stats()
    assert (stats.evictions, stats.expired_removals) == (reasons["evicted"], reasons["expired"])
    assert stats.size_bytes == 0


def test_equal_keys_that_run_python_code_share_one_entry():
    cache = Cache()
    race_copies(lambda _: [cache.incr(Key(step % 50)) for step in range(5000)])
    assert list(cache.values()) == [THREADS * 100] * 50


def test_a_cache_that_grows_loses_no_entry():
    cache, serial = Cache(ttl=3600), itertools.count()

    def grow(_):
        for number in itertools.islice(serial, 30_000):
            cache[number] = [number]
            assert cache[number] == [number]

    race_copies(grow)
    assert sorted(cache) == list(range(THREADS * 30_000))


def test_each_value_is_popped_by_one_thread(cache, clock):
    keys = [str(number) for number in range(100 if clock.remotes else 5000)]
    cache.set_many({key: key for key in keys})
    taken = race_copies(lambda _: [key for key in keys if cache.pop(key, None) == key])
    assert sorted(itertools.chain(*taken)) == sorted(keys)


def test_each_key_is_loaded_once(cache, clock):
    keys, loaded = [str(number) for number in range(50 if clock.remotes else 2000)], []

    def load(key):
        return cache.get_or_load(key, lambda: loaded.append(key) or key)

    assert race_copies(lambda _: list(map(load, keys))) == [keys] * THREADS
    assert sorted(loaded) == sorted(keys)


def test_a_write_is_read_back_at_once_and_every_read_is_counted(cache, clock):
    rounds = 50 if clock.remotes else 1000
    cache["shared"] = "value"

    def use(_):
        own = str(threading.get_ident())
        for number in range(rounds):
            cache[own] = number
            assert [cache.get("shared") for _ in range(50)] == ["value"] * 50
            assert cache.get(own) == number

    race_copies(use)
    assert cache.stats().hits == THREADS * rounds * 51


@pytest.mark.parametrize("make", [list, dict.fromkeys], ids=["list", "dict"])
def test_a_value_that_is_changed_while_it_is_stored_does_no_harm(new_shared_cache, make):
    cache, value = new_shared_cache(), make(())
    refill = value.extend if make is list else value.update

    def change(chance):
        value.clear()
        refill(make(f"item {number}" for number in range(chance.randrange(300))))

    def store(_):
        for _ in range(3000):
            with suppress(RuntimeError):  # as for any loop over a dict that changes its size
                cache["k"] = value
                assert all(item.startswith("item ") for item in cache["k"])

    race_copies(store, beside=change)
    assert type(cache["k"]) is type(value)


def test_compressed_values_come_back_whole(new_shared_cache):
    cache = new_shared_cache(compress_over=100)

    def use(chance):
        for _ in range(1000):
            key = chance.randbytes(8)
            cache[key] = value = key * chance.choice([20, 2000, 9000])
            assert cache.pop(key) == value

    race_copies(use)


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("end", ["close", "destroy"])
def test_a_store_that_is_closed_during_use_raises_only_cache_closed(end):
    def use(cache, has_begun, chance):
        with suppress(CacheClosed):
            while True:
                cache["k"] = "v" * chance.choice([1, 5000])
                assert set(cache.get("k")) == {"v"}
                assert cache.get_or_load(key := str(chance.random()), lambda: key) == key
                has_begun.set()

    def close(cache, has_begun, _):
        has_begun.wait(10)
        getattr(cache, end)()

    for _ in range(25):
        cache, has_begun = SharedCache("app", max_bytes="2MiB", curve=True), threading.Event()
        race(*(partial(each, cache, has_begun) for each in (use, use, use, close)))
        assert cache.closed
