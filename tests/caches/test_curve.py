import os
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

import pytest

from hotset import Cache, SharedCache
from hotset.engine.named.opening import open_store
from hotset.engine.policies import POLICIES
from hotset.insight.analyzer import Analyzer
from tests.support.traffic import replay, zipf
from tests.support.workers import workers


def test_the_curve_is_opt_in(cache):
    with pytest.raises(ValueError, match="curve=True"):
        cache.curve()


def test_an_unbounded_cache_has_no_curve():
    with pytest.raises(ValueError, match="give max_entries or max_bytes"):
        Cache(curve=True)


def test_it_says_when_it_has_too_little_data(new_cache):
    cache = new_cache(max_entries=10, curve=True)
    replay(cache, zipf(300, 50))
    curve = cache.curve()
    assert (curve.enough_data, curve.points, curve.policies) == (False, [], {})
    assert curve.summary.startswith("Too little data so far: 300 reads")


@pytest.mark.parametrize("size", [100, 5000])
@pytest.mark.parametrize("policy", ["lru", "tinylfu"])
def test_it_agrees_with_exact_replays(new_cache, policy, size):
    keys = zipf(150_000, size * 20)
    cache = new_cache(max_entries=size, max_bytes="16MiB", policy=policy, curve=True)
    real = replay(cache, keys)
    curve = cache.curve()
    assert [point.entries / size for point in curve.points] == pytest.approx(
        [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8], rel=0.05
    )
    assert curve.points[3].hit_rate == curve.policies[policy] == pytest.approx(real, abs=0.005)
    assert (curve.sample_rate == 1) == (size == 100)
    estimates = [(point.entries, policy, point.hit_rate) for point in curve.points]
    estimates += [(size, name, curve.policies[name]) for name in POLICIES]
    assert (
        mean(abs(rate - replay(Cache(n, policy=name), keys)) for n, name, rate in estimates) < 0.02
    )


def test_a_byte_limit_gives_points_in_bytes():
    cache = Cache(max_bytes=10_000, sizeof=len, curve=True)
    replay(cache, [f"k{n}" for n in range(150)] * 100, b"v" * 100)
    curve = cache.curve()
    assert [(point.size_bytes, point.entries) for point in curve.points[3:5]] == [
        (10_000, 100),
        (20_000, 200),
    ]
    assert curve.summary.startswith("Twice the memory would raise hits from 0% to 99%. The tinylfu")


def test_it_says_when_less_memory_would_do(new_cache):
    cache = new_cache(max_entries=100, curve=True)
    replay(cache, [f"k{n}" for n in range(20)] * 100)
    assert (
        "not help. A quarter of the memory would keep hits at about 99%." in cache.curve().summary
    )


def test_a_cache_that_is_far_too_small_is_not_told_to_shrink():
    cache = Cache(100, curve=True)
    replay(cache, list(range(1000)) * 5)
    assert cache.curve().summary.startswith(
        "Up to eight times the memory would not help: hits would stay at about 0%."
    )


@pytest.mark.usefixtures("store_dir")
def test_a_burst_that_overflows_the_ring_keeps_the_real_hit_rate_and_is_admitted():
    with SharedCache("app", max_entries=500) as cache:
        analyzer = Analyzer(open_store("app"), curve=True, hot_keys=False)
        real = replay(cache, [f"cold{n}" for n in range(9000)] + zipf(50_000, 1000))
    curve = analyzer.curve()
    assert curve.policies["lru"] == pytest.approx(real)
    assert "the one on entries. This is rough: 8" in curve.summary


def test_memory_cannot_help_against_expiry(new_cache, clock):
    cache = new_cache(max_entries=100, ttl=10, curve=True)
    for _ in range(20):
        replay(cache, [f"k{n}" for n in range(150)])
        cache.curve()
        clock.advance(11)
    assert {point.hit_rate for point in cache.curve().points} == {0}


def test_memory_cannot_help_against_deletion(new_cache):
    cache, keys = new_cache(max_entries=100, curve=True), [f"k{n}" for n in range(150)]
    for _ in range(20):
        replay(cache, keys)
        cache.delete_many(keys)
    assert {point.hit_rate for point in cache.curve().points} == {0}


def test_clearing_starts_it_afresh(new_cache):
    cache = new_cache(max_entries=100, curve=True)
    replay(cache, zipf(3000, 500))
    assert cache.curve().enough_data
    cache.clear()
    assert cache.curve().sampled_reads == 0


@pytest.mark.usefixtures("store_dir")
def test_it_covers_the_traffic_of_other_handles():
    with SharedCache("app", max_entries=100, curve=True) as watching, SharedCache("app") as other:
        replay(other, [f"k{n}" for n in range(150)] * 20)
        assert watching.curve().summary.startswith(
            "Twice the memory would raise hits from 0% to 95%"
        )


@pytest.mark.usefixtures("store_dir")
def test_a_child_sweeps_although_it_was_forked_while_a_thread_had_the_curve():
    def child():
        private = Cache(ttl=0.001, on_remove=lambda *_: os._exit(0))
        private["k"] = "v"
        time.sleep(20)
        os._exit(1)

    with SharedCache("app", curve=True) as cache, ThreadPoolExecutor(1) as other_thread:
        other_thread.submit(cache._analyzer._lock.acquire).result()
        with workers(child, ()) as (process,):
            process.join()
        other_thread.submit(cache._analyzer._lock.release).result()
    assert process.exitcode == 0
