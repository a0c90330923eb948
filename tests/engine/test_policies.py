import itertools

import pytest

from tests.support.stores import scan_all


def visit(db, keys, times=1):
    """Use keys as a cache's caller would, and return the share that were hits."""
    hits = 0
    for key in list(keys) * times:
        if db.get(key):
            hits += 1
        else:
            db.set(key, b"v")
    return hits / (len(keys) * times)


def names(prefix, count):
    return [b"%b%d" % (prefix, n) for n in range(count)]


def test_lru_order_is_exact_in_a_cache_of_100_entries(new_db):
    db = new_db(max_bytes=128 * 1024**2, max_entries=100)
    old = names(b"old", 100)
    visit(db, old)
    visit(db, old[::-1])
    for count, key in enumerate(names(b"new", 100), 1):
        db.set(key, b"v")
        assert [key for key in old if db.describe(key)] == old[: 100 - count]


def test_fifo_ignores_reads_and_overwrites(new_db):
    db = new_db(max_entries=2, policy="fifo")
    visit(db, [b"first", b"second", b"first"])
    db.set(b"first", b"a longer value, which moves the entry" * 5)
    db.set(b"third", b"v")
    assert set(scan_all(db)) == {b"second", b"third"}


def test_looking_at_a_key_is_not_a_use(new_db, policy):
    db = new_db(max_entries=2, policy=policy)
    visit(db, [b"a", b"b"])
    before = db.store.statistics()
    assert db.describe(b"a")
    assert b"a" in scan_all(db)
    assert db.store.statistics() == before
    db.set(b"c", b"v")
    assert not db.describe(b"a")


def test_lfu_keeps_its_favourites_through_a_scan(new_db):
    db = new_db(max_entries=100, policy="lfu")
    visit(db, names(b"hot", 20), times=6)
    visit(db, names(b"scan", 1000))
    assert visit(db, names(b"hot", 20)) == 1


def test_lfu_forgets_former_favourites(new_db):
    db = new_db(max_entries=100, policy="lfu")
    visit(db, names(b"past", 100), times=200)
    visit(db, names(b"present", 80), times=30)
    assert visit(db, names(b"present", 80)) == 1


def test_an_expired_entry_goes_before_a_live_one(new_db, policy):
    db = new_db(max_entries=2, policy=policy)
    db.set(b"live", b"v")
    db.set(b"brief", b"v", ttl=5)
    db.store.advance_clock(5)
    db.set(b"new", b"v")
    assert set(scan_all(db)) == {b"live", b"new"}
    statistics = db.store.statistics()
    assert (statistics.evictions, statistics.expirations) == (0, 1)


def test_shards_together_evict_nearly_in_lru_order(new_db):
    db = new_db(max_entries=20_000, shards=8)
    keys = names(b"k", 60_000)
    visit(db, keys)
    assert len(db) == 20_000
    assert all(db.describe(key) for key in keys[-15_000:])
    assert not any(db.describe(key) for key in keys[:35_000])


def nearly_full_and_all_read(new_db):
    db, keys = new_db(8 * 1024**2, shards=4), []
    while db.store.used_bytes < 0.97 * 8 * 1024**2:
        keys.append(b"%d" % len(keys))
        db.set(keys[-1], b"v" * 200)
    assert all(map(db.get, keys))
    return db, keys


def test_hot_keys_outlast_cold_ones_although_nothing_was_inserted_for_long(new_db):
    db, keys = nearly_full_and_all_read(new_db)
    for number in range(20):
        assert all(map(db.get, keys[:1000]))
        db.set(b"large%d" % number, b"v" * 100_000)
    assert db.store.statistics().evictions > 5000


@pytest.mark.parametrize("limit", [{"max_entries": 8000}, {}], ids=["entries", "bytes"])
def test_reads_reorder_a_store_that_is_only_a_third_full(new_db, limit):
    db = new_db((64 if limit else 2) * 1024**2, shards=4, **limit)
    keys = [b"%d" % number for number in range(3000)]
    db.set_many(dict.fromkeys(keys, (b"v" * 200, 0)))
    assert all(map(db.get, keys + keys[:300]))
    for number in itertools.count():
        db.set(b"new%d" % number, b"v" * 200)
        if number % 100 == 0 and db.store.statistics().evictions > 1000:
            break
    assert all(map(db.get, keys[:300]))


def test_a_batch_does_not_evict_the_keys_that_it_overwrote(new_db):
    db, keys = nearly_full_and_all_read(new_db)
    db.set_many(dict.fromkeys(keys[:100], (b"w" * 200, 0)) | {b"large": (b"v" * 1_000_000, 0)})
    assert db.store.statistics().evictions > 1000
    assert all(map(db.get, keys[:100]))
