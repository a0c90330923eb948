import itertools
from collections import Counter

import pytest


def scan_while(db, disturb):
    seen, cursor = Counter(), None
    while cursor != 0:
        cursor, keys = db.scan(cursor or 0, 10)
        seen.update(keys)
        disturb(keys)
    return seen


@pytest.fixture(params=[1, 5], ids=["one shard", "five shards"])
def db(new_db, request):
    db = new_db(16 * 1024**2, shards=request.param)
    for number in range(2000):
        db.set(b"stay%d" % number, b"v")
    return db


def assert_stayers_seen_once(seen):
    assert {seen[b"stay%d" % number] for number in range(2000)} == {1}


def test_scan_sees_each_key_once_while_the_index_grows(db):
    numbers = iter(range(30_000))

    def add(_):
        for number in itertools.islice(numbers, 100):
            db.set(b"new%d" % number, b"v")

    assert_stayers_seen_once(scan_while(db, add))


def test_scan_sees_each_key_once_while_the_index_shrinks(db):
    doomed = [b"go%d" % number for number in range(40_000)]
    db.set_many(dict.fromkeys(doomed, (b"v", 0)))
    remaining = iter(doomed)
    assert_stayers_seen_once(scan_while(db, lambda _: db.delete(*itertools.islice(remaining, 200))))


def test_a_caller_can_delete_what_it_scans(db):
    assert_stayers_seen_once(scan_while(db, lambda keys: db.delete(*keys)))
    assert len(db) == 0


@pytest.mark.parametrize("cursor", [1, 63, 2**32, 2**64 - 1, 2**64 - 64])
def test_any_cursor_comes_to_an_end(db, cursor):
    assert db.scan(cursor, 10_000)[0] == 0
