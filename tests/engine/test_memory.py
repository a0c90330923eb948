import random

import pytest

from hotset import ValueTooLarge
from hotset.engine.store.geometry import MAX_BYTES, default_shards
from hotset.engine.store.header import Header
from tests.support.stores import beside_sketches, scan_all, value_of

MIB = 1024**2


def share_holding_data(db, value_size):
    """Write twice the capacity in values of one size, and see what is kept."""
    capacity, value = beside_sketches(db.store, db.store.header.max_bytes), b"v" * value_size
    for number in range(2 * capacity // value_size):
        db.set(b"%06d:%09d" % (value_size, number), value)
    return sum(len(key) + db.describe(key).length for key in scan_all(db, 10_000)) / capacity


def test_memory_moves_between_sizes_of_value(new_db, policy):
    db = new_db(8 * MIB, policy=policy)
    assert [share_holding_data(db, size) > 0.8 for size in (100, 100_000, 100)] == [True] * 3


@pytest.mark.parametrize("size", [500, 1010, 2100, 4100, 6200, 9000])
def test_no_size_of_value_wastes_much(new_db, size):
    assert share_holding_data(new_db(8 * MIB), size) > 0.85


def test_every_length_of_value_comes_back(new_db):
    db, data = new_db(), random.Random(1).randbytes(13_000)
    for length in range(len(data)):
        db.set(b"k", data[:length])
        assert value_of(db, b"k") == data[:length]


def test_long_keys_that_differ_only_at_the_end_are_distinct(db):
    keys = [b"k" * length + end for length in (254, 255, 1000, 9000) for end in (b"a", b"b")]
    for number, key in enumerate(keys):
        db.set(key, b"%d" % number)
    assert [value_of(db, key) for key in keys] == [b"%d" % n for n in range(len(keys))]
    assert sorted(scan_all(db)) == sorted(keys)


def test_a_value_nearly_as_large_as_the_store_fits_and_can_be_replaced(new_db, policy):
    db = new_db(8 * MIB, policy=policy, shards=16)
    share_holding_data(db, 200)
    for seed in range(2):
        huge = random.Random(seed).randbytes(beside_sketches(db.store, int(7.6 * MIB)))
        db.set(b"huge", huge)
        assert value_of(db, b"huge") == huge


def test_a_value_that_displaces_very_many_is_stored_in_turns(new_db):
    db = new_db(32 * MIB)
    for number in range(700_000):
        db.set(b"%d" % number, b"small value")
    db.set(b"huge", b"start")
    assert db.overwrite(b"huge", None, b"v" * 28 * MIB, 2**30) == 28 * MIB + 5
    assert db.get_range(b"huge", 0, 5) == b"startv"


def test_holes_are_used_before_anything_is_evicted(new_db):
    db = new_db(8 * MIB, shards=4)
    keys = [b"%d" % number for number in range(50_000)]
    for key in keys:
        db.set(key, b"v" * 100)
    db.delete(*keys[::2])
    db.set(b"large", b"v" * 4 * MIB)
    assert db.store.statistics().evictions == 0
    assert len(db) == 25_001


def test_a_value_that_can_never_fit_removes_the_old_one_and_nothing_else(db):
    db.set(b"k", b"old")
    db.set(b"other", b"v")
    with pytest.raises(ValueTooLarge, match=r"whole room for entries is 3\.\d+ MiB"):
        db.set(b"k", b"v" * 4 * MIB)
    assert scan_all(db) == [b"other"]


def test_a_batch_with_a_value_that_can_never_fit_stores_nothing(db):
    db.set(b"a", b"old")
    with pytest.raises(ValueTooLarge):
        db.set_many({b"a": (b"new", 0), b"b": (b"v" * 4 * MIB, 0)})
    assert db.get_many([b"a", b"b"]) == [(b"old", 0, None), None]


def test_an_append_that_can_never_fit_keeps_the_value(db):
    db.set(b"k", b"old")
    with pytest.raises(ValueTooLarge):
        db.overwrite(b"k", None, b"v" * 4 * MIB, 8 * MIB)
    assert value_of(db, b"k") == b"old"


def test_integers_take_less_room_than_their_digits(db):
    db.set(b"a", b"1234567890123456789")
    db.set(b"b", b"x234567890123456789")
    assert (db.describe(b"a").size_bytes, db.describe(b"b").size_bytes) == (28, 36)


@pytest.mark.parametrize(
    ("max_bytes", "max_entries", "shards"),
    [
        (128 * MIB, None, 16),
        (128 * MIB, 100, 1),
        (MIB, None, 1),
        (12 * MIB, None, 4),
        (2**36, None, 64),
    ],
)
def test_the_tighter_limit_picks_the_shard_count(max_bytes, max_entries, shards):
    assert default_shards(max_bytes, max_entries) == shards


@pytest.mark.parametrize("max_bytes", [2**16, 2**34, 2**34 + 4096, 2**36 + 1, MAX_BYTES])
def test_handles_reach_every_block(max_bytes):
    geometry = Header.new(max_bytes, shards=1).geometry
    assert geometry.page_count * 4096 <= 2**32 << geometry.handle_shift
    assert len(geometry.block_sizes) <= 64
    assert all(size % (1 << geometry.handle_shift) == 0 for size in geometry.block_sizes)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_bytes": 1000}, "must be from 64 KiB"),
        ({"max_bytes": 2**16, "shards": 16}, "16 shards leave no room"),
        ({"max_bytes": MIB, "shards": 65}, "from 1 to 64"),
        ({"max_bytes": MIB, "max_entries": 0}, "max_entries is 0"),
        ({"max_bytes": MIB, "policy": "mru"}, "lru, fifo, lfu"),
    ],
)
def test_impossible_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Header.new(**settings)
