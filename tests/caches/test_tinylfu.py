import random

import pytest

from tests.support.traffic import recent, replay, zipf


@pytest.fixture
def rivals(new_cache):
    return lambda size: [new_cache(max_entries=size, policy=name) for name in ("tinylfu", "lru")]


def test_it_beats_lru_when_some_keys_are_popular(rivals):
    ours, lru = (replay(cache, zipf(60_000, 20_000)) for cache in rivals(500))
    assert ours > lru + 0.06


def test_it_hits_on_part_of_a_loop_that_does_not_fit(rivals):
    ours, lru = (replay(cache, [f"k{n}" for n in range(750)] * 40) for cache in rivals(500))
    assert (ours > 0.4, lru) == (True, 0)


def test_a_scan_spares_the_favourites(rivals):
    favourites, rates = [f"hot{n}" for n in range(200)], []
    for cache in rivals(500):
        replay(cache, favourites * 5)
        replay(cache, [f"scan{n}" for n in range(3000)])
        rates.append(replay(cache, favourites))
    assert (rates[0] > 0.95, rates[1]) == (True, 0)


def test_the_window_follows_a_workload_that_changes(rivals):
    caches = rivals(500)
    for phase in range(2):
        ours, lru = (replay(cache, zipf(40_000, 20_000, seed=phase)) for cache in caches)
        assert ours > lru + 0.04
        ours, lru = (replay(cache, recent(60_000, 240, f"r{phase}:")) for cache in caches)
        assert ours > lru - 0.03 > 0.45


def test_former_favourites_give_way(rivals):
    cache, _ = rivals(200)
    replay(cache, [f"past{n}" for n in range(200)] * 50)
    present = [f"present{n}" for n in range(150)]
    replay(cache, present * 30)
    assert replay(cache, present) > 0.95


@pytest.mark.parametrize(
    "limit", [{"max_entries": 1}, {"max_entries": 50}, {"max_bytes": "256KiB"}]
)
def test_a_value_that_was_just_set_can_be_read_back(new_cache, limit):
    cache, chance = new_cache(policy="tinylfu", **limit), random.Random(1)
    replay(cache, zipf(5000, 300), b"v" * 500)
    for n in range(2000):
        key, value = f"k{chance.randrange(600)}", b"%d" % n * chance.choice([1, 100, 10_000])
        cache.set(key, value)
        assert cache.get(key) == value
    assert cache.stats().evictions > 100


def test_a_batch_that_fits_can_be_read_back(rivals):
    (cache, _), chance = rivals(100), random.Random(1)
    for round_ in range(60):
        replay(cache, zipf(500, 300, seed=round_))
        batch = {f"k{n}": round_ for n in chance.sample(range(300), chance.choice([10, 90, 100]))}
        cache.set_many(batch)
        assert cache.get_many(batch) == batch


@pytest.mark.parametrize("kind", ["SharedCache"])
def test_it_beats_lru_with_a_byte_limit_and_several_shards(new_cache):
    ours, lru = (
        replay(new_cache(max_bytes="1MiB", shards=4, policy=name), zipf(60_000, 40_000), b"v" * 900)
        for name in ("tinylfu", "lru")
    )
    assert ours > lru + 0.04
