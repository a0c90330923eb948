"""The `hotset://` storage under each strategy, with the `memory://` storage as its model."""

import asyncio
import logging
import random
import time

import limits.aio.strategies
import pytest
from limits import parse
from limits.errors import ConfigurationError, StorageError
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

import hotset.limits.records
from hotset import CacheClosed, SharedCache
from hotset.caches.backends import open_location
from hotset.engine.store.database import Database

THREE = parse("3/hour")


class SystemClock:
    now = 1_800_000_000.0  # the start of an hour


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Moves the system's time alone. The store's TTLs go on in real time."""
    clock = SystemClock()
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


def hits(limiter, count, client="ada", limit=THREE):
    return [limiter.hit(limit, client) for _ in range(count)]


def store_of(limiter):
    return limiter.storage._records._cache._db.store


@pytest.mark.parametrize(
    ("limit", "costs", "steps"),
    [
        ("5/minute", [1, 1, 1, 2, 5, 6], [0, 0.25, 3, 20, 60, 130]),
        ("1500/hour", [1, 1, 1, 3], [0, 0, 0.25, 4]),  # a moving window of several pages
    ],
)
def test_every_answer_is_that_of_the_memory_storage(limiter, strategy, clock, limit, costs, steps):
    model, chance = STRATEGIES[strategy](storage_from_string("memory://")), random.Random(1)
    model.storage.timer.cancel()  # its thread would drop hits while the clock is being moved
    model.storage._MemoryStorage__schedule_expiry = lambda: None
    limit, answers = parse(limit), set()
    for _ in range(6000):
        # The small part keeps a hit off a window's very edge, where the model contradicts itself.
        clock.now += chance.choice(steps) + 2**-16
        cost = chance.choice(costs)
        assert limiter.test(limit, cost=cost) == model.test(limit, cost=cost)
        answers.add(answer := limiter.hit(limit, cost=cost))
        assert answer == model.hit(limit, cost=cost)
        ours, theirs = limiter.get_window_stats(limit), model.get_window_stats(limit)
        assert ours.remaining == theirs.remaining
        if ours.remaining < limit.amount:  # an empty window has no time to compare
            assert ours.reset_time == pytest.approx(theirs.reset_time, abs=1e-3, rel=0)
    assert answers == {True, False}


def test_each_client_has_its_own_limit_whatever_its_name(limiter):
    for client in "ada", "", "é\ud800", "x" * 20_000_000:
        assert hits(limiter, 4, client) == [True, True, True, False]


def test_a_cost_beyond_64_bits_is_refused(limiter):
    assert [limiter.hit(THREE, cost=10**30) for _ in range(2)] == [False, False]


def test_clear_forgets_one_client_and_reset_forgets_all(limiter):
    hits(limiter, 3, "ada"), hits(limiter, 3, "bob")
    hits(limiter, 600, limit=(large := parse("600/hour")))
    limiter.clear(THREE, "ada")
    assert hits(limiter, 1, "ada") + hits(limiter, 1, "bob") == [True, False]
    assert limiter.storage.reset() == 3
    assert store_of(limiter).statistics().databases[15].entries == 0
    assert (limiter.test(THREE, "bob"), limiter.test(large, "ada", cost=600)) == (True, True)


def test_a_cache_in_the_same_store_and_its_limits_do_not_clear_each_other(limiter):
    hits(limiter, 3)
    with SharedCache("app") as cache:
        cache.clear()
        cache["k"] = 1
        assert (hits(limiter, 1), limiter.storage.reset(), list(cache)) == ([False], 1, ["k"])


def test_a_limit_gives_its_memory_back_after_its_window(limiter):
    hits(limiter, 600, limit=parse("600/minute"))
    store = store_of(limiter)
    store.advance_clock(122_000)
    while store.sweep(1000):
        pass
    assert len(Database(store, 15)) == 0


def test_setting_the_clock_back_neither_frees_a_client_nor_blocks_it_for_long(limiter, clock):
    hits(limiter, 2)
    clock.now -= 86_400
    assert hits(limiter, 2) == [True, False]
    clock.now += 7202
    store_of(limiter).advance_clock(7_202_000)
    assert hits(limiter, 1) == [True]


def test_a_deploy_may_change_the_strategy(limiter):
    for each in STRATEGIES.values():
        assert hits(each(limiter.storage), 4) == [True, True, True, False]


def test_the_async_storage_shares_the_limits(limiter, strategy):
    ours = limits.aio.strategies.STRATEGIES[strategy](storage_from_string("async+hotset://app"))

    async def main():
        assert [await ours.hit(THREE, "ada", cost=2), await ours.test(THREE, "ada")] == [True, True]
        assert await ours.get_window_stats(THREE, "ada") == limiter.get_window_stats(THREE, "ada")
        assert [*hits(limiter, 1), await ours.hit(THREE, "ada")] == [True, False]
        await ours.clear(THREE, "ada")
        assert [await ours.hit(THREE, "ada"), await ours.storage.check()] == [True, True]
        assert await ours.storage.reset() == 1

    asyncio.run(main())


# Eviction


def flood(limiter, clients):
    for number in range(clients):
        limiter.hit(THREE, f"flood {number}")


def test_a_flood_of_new_clients_does_not_free_an_idle_one_that_is_blocked(new_limiter):
    limiter = new_limiter(max_bytes="1MiB")
    hits(limiter, 3)
    flood(limiter, 20_000)
    assert SharedCache("app").stats().evictions > 25_000
    assert hits(limiter, 1) + hits(limiter, 4, "newcomer") == [False, True, True, True, False]


def test_evictions_are_logged_once(new_limiter, caplog, monkeypatch):
    monkeypatch.setattr(hotset.limits.records, "_SECONDS_BETWEEN_CHECKS", 0)
    limiter = new_limiter(max_bytes="256KiB")
    with caplog.at_level(logging.WARNING, "hotset"):
        flood(limiter, 100)
        assert caplog.messages == []
        flood(limiter, 3000)
    assert ['store "app" is full' in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("strategy", ["moving-window"])
def test_the_hits_of_an_evicted_page_count_until_its_last_one_is_over(limiter, clock):
    limit = parse("300/hour")
    for _ in range(300):
        assert limiter.hit(limit)
        clock.now += 1
    records = Database(store_of(limiter), 15)
    clock.now += 3400
    assert limiter.get_window_stats(limit).remaining == 100
    records.delete(*(name for name in records.scan(0, 10**6)[1] if name.startswith(b"limit:p")))
    assert limiter.get_window_stats(limit).remaining == 0
    clock.now += 156
    assert limiter.get_window_stats(limit).remaining == 256


# The store


def test_limits_go_on_in_a_new_store_after_a_destroy(limiter):
    hits(limiter, 3)
    SharedCache("app").destroy()
    assert hits(limiter, 4) == [True, True, True, False]
    with SharedCache("app") as cache:
        assert (cache.policy, cache.max_bytes) == ("lfu", 8 * 1024**2)


def test_limits_outlast_a_resize_and_a_snapshot(limiter, tmp_path):
    hits(limiter, 3)
    with SharedCache("app") as cache:
        cache.resize("4MiB")
        assert hits(limiter, 1) == [False]
        cache.save(tmp_path / "snapshot")
        cache.destroy()
    SharedCache("app").load(tmp_path / "snapshot")
    assert hits(limiter, 1) == [False]


def test_the_uri_takes_options_and_a_store_that_exists_keeps_its_policy(store_dir):
    storage_from_string("hotset://New?max_bytes=2MiB")
    SharedCache("old", max_bytes="1MiB").close()
    storage_from_string("hotset://old")
    new, old = SharedCache("New"), SharedCache("old")
    assert (new.policy, new.max_bytes, old.policy, old.max_bytes) == ("lfu", 2**21, "lru", 2**20)


@pytest.mark.parametrize("rest", ["", "a/b", "app?size=1", "app?max_bytes=lots", "app?policy="])
def test_a_bad_uri_is_a_configuration_error(store_dir, rest):
    with pytest.raises(ConfigurationError, match="hotset://"):
        storage_from_string(f"hotset://{rest}")
    assert list(store_dir.iterdir()) == []


@pytest.mark.parametrize(("wraps", "error"), [(True, StorageError), (False, CacheClosed)])
def test_an_error_of_the_store_fails_the_check_and_may_be_wrapped(new_limiter, wraps, error):
    limiter = new_limiter(wrap_exceptions=wraps)
    assert limiter.storage.check()
    open_location("app", policy="lfu").close()
    assert not limiter.storage.check()
    with pytest.raises(error):
        limiter.hit(THREE)
