import random
from itertools import permutations

import pytest

from hotset import ValueTooLarge
from hotset.engine.policies import POLICIES
from hotset.engine.resizing.live import resize, resize_in_steps, step_if_abandoned
from hotset.engine.store.audit import audit
from tests.support.stores import scan_all, sealed, value_of

KIB, MIB = 1024, 1024**2


def to(**settings):
    return lambda header: header.changed(**settings)


def key(number):
    return b"key%06d" % number


def fill(db, numbers, size=200):
    for number in numbers:
        db.set(key(number), sealed(key(number), b"v" * size))


def present(db, numbers):
    return [number for number in numbers if db.describe(key(number))]


def test_growing_loses_nothing_and_gives_the_room_of_a_store_made_at_that_size(new_db, policy):
    db, fresh = (new_db(size, policy=policy, shards=2) for size in (MIB, 8 * MIB))
    fill(db, range(10_000))
    before, evictions = sorted(scan_all(db)), db.store.statistics().evictions
    assert evictions
    resize(db.store, to(max_bytes=8 * MIB))
    assert sorted(scan_all(db)) == before
    assert db.store.statistics().evictions == evictions
    for each in db, fresh:
        fill(each, range(10_000, 60_000))
    assert len(db) == pytest.approx(len(fresh), rel=0.01)


@pytest.mark.parametrize("shards", [1, 16, 64])
def test_no_growth_makes_the_pool_smaller_however_slight_it_is(new_db, policy, shards):
    header = new_db(2 * MIB, 100, policy, shards).store.header
    for number in range(1, 600):
        grown = header.changed(max_bytes=2 * MIB + number * 4 * KIB, max_entries=100 * number)
        assert grown.extent.pool_pages >= header.extent.pool_pages
        header = grown
    assert header.extra_pages < 4


@pytest.mark.parametrize("policy", ["lru", "lfu", "tinylfu"])
@pytest.mark.parametrize("smaller", [{"max_bytes": 2 * MIB}, {"max_entries": 5000}])
def test_shrinking_keeps_the_hottest_entries(new_db, policy, smaller):
    db, hot = new_db(16 * MIB, policy=policy, shards=4), range(0, 50_000, 25)
    fill(db, range(50_000))
    for _ in range(3):
        db.get_many([key(number) for number in hot])
    resize(db.store, to(**smaller))
    assert len(present(db, hot)) >= len(hot) * 0.99
    assert 5000 <= len(db) <= smaller.get("max_entries", 9000)
    assert db.store.used_bytes <= smaller.get("max_bytes", 16 * MIB)


def test_shrinking_evicts_nothing_that_fits(db):
    resize(db.store, to(max_bytes=32 * MIB))
    for size in 3, 900, 5000, 70_000:
        fill(db, range(size, size + 6 * MIB // (size + 200)), size)
    kept = {name: value_of(db, name) for name in scan_all(db)[::20]}
    db.delete(*set(scan_all(db)) - kept.keys())
    resize(db.store, to(max_bytes=3 * MIB))
    assert {name: value_of(db, name) for name in kept} == kept


def test_entries_that_were_moved_still_expire(db):
    fill(db, range(10_000))
    for number in range(10_000, 10_300):
        db.set(key(number), b"v" * (number % 3 * 800), ttl=1000)
    db.delete(*map(key, range(10_000)))
    resize(db.store, to(max_bytes=MIB))
    assert len(db) == 300
    db.store.advance_clock(1000)
    db.store.sweep(10_000)
    assert db.store.statistics().expirations == 300


def test_the_largest_value_follows_the_size(db):
    with pytest.raises(ValueTooLarge):
        db.set(b"big", bytes(6 * MIB))
    resize(db.store, to(max_bytes=8 * MIB))
    db.set(b"big", bytes(6 * MIB))
    resize(db.store, to(max_bytes=4 * MIB))
    assert value_of(db, b"big") is None
    fill(db, range(10))
    with pytest.raises(ValueTooLarge):
        db.set(b"big", bytes(6 * MIB))
    assert len(db) == 10


def test_a_write_evicts_little_while_the_limit_on_entries_falls(new_db):
    db = new_db(16 * MIB)
    fill(db, range(50_000), 1)
    for number, _ in enumerate(resize_in_steps(db.store, to(max_entries=100))):
        before = len(db)
        fill(db, [100_000 + number])
        assert len(db) >= before - 1
    assert len(db) == 100
    resize(db.store, to(max_entries=None))
    fill(db, range(1000), 1)
    assert len(db) == 1100


@pytest.mark.parametrize(("old", "new"), list(permutations(POLICIES, 2)))
def test_a_new_policy_keeps_the_entries_in_their_order(new_db, old, new):
    db = new_db(max_entries=20_000, policy=old, shards=1)
    fill(db, range(20_000), 1)
    resize(db.store, to(policy=new))
    audit(db.store)
    assert len(db) == 20_000
    resize(db.store, to(max_entries=15_000))
    assert present(db, range(20_000)) == list(range(5000, 20_000))


@pytest.mark.parametrize(
    ("new", "survivors"), [("fifo", 0), ("lru", 0), ("lfu", 50), ("tinylfu", 50)]
)
def test_the_new_policy_decides_what_survives_a_scan(new_db, new, survivors):
    db = new_db(max_entries=500, policy="lfu" if survivors == 0 else "lru", shards=1)
    fill(db, range(500))
    resize(db.store, to(policy=new))
    for _ in range(4):
        db.get_many([key(number) for number in range(50)])
    fill(db, range(1000, 2000))
    assert len(present(db, range(50))) == survivors


def test_an_abandoned_resize_is_left_alone_at_first_and_then_finished(db):
    fill(db, range(20_000))
    next(resize_in_steps(db.store, to(max_bytes=MIB, policy="lfu")))
    assert not step_if_abandoned(db.store)
    db.store.advance_clock(1000)
    while db.store.is_resizing:
        step_if_abandoned(db.store)
    assert db.store.used_bytes <= MIB


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_bytes": 1000}, "must be from 64 KiB"),
        ({"max_bytes": 64 * KIB}, "16 shards leave no room"),
        ({"max_bytes": 200 * 1024 * MIB}, "can grow only to"),
        ({"max_entries": 0}, "must be from 1"),
        ({"policy": "mru"}, "mru"),
    ],
)
def test_a_setting_that_cannot_be_met_changes_nothing(new_db, settings, cause):
    store = new_db(shards=16).store
    before = store.header
    with pytest.raises(ValueError, match=cause):
        resize(store, to(**{"policy": "lfu"} | settings))
    assert (store.header, store.is_resizing) == (before, False)


@pytest.mark.parametrize("seed", range(8))
def test_a_store_stays_right_when_changes_overtake_each_other_among_writes(new_db, seed):
    chance, written = random.Random(seed), {}
    db = new_db(MIB, shards=chance.choice([1, 4]))
    for _ in range(25):
        change = to(
            max_bytes=chance.choice([128 * KIB, 300 * KIB, MIB, 9 * MIB]),
            max_entries=chance.choice([None, None, 10, 3000]),
            policy=chance.choice(POLICIES),
        )
        for _ in zip(range(chance.choice([1, 3, 100])), resize_in_steps(db.store, change)):  # noqa: B905
            for _ in range(300):
                name = key(chance.randrange(6000))
                assert value_of(db, name) in (None, written.get(name))
                written[name] = chance.randbytes(chance.choice([5, 60, 60, 700, 3000, 9000]))
                db.set(name, written[name], ttl=chance.choice([None, 5, 10**6]))
            db.store.advance_clock(1)
        audit(db.store)
    assert all(value_of(db, name) == written[name] for name in scan_all(db))
