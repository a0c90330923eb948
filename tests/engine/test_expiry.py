import random
import time

import pytest

from hotset.engine.store.anonymous import create_store
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header
from tests.support.stores import sweep_all


def test_entry_is_gone_at_its_deadline(db):
    db.set(b"k", b"v", ttl=10)
    db.store.advance_clock(9)
    assert db.get(b"k") == (b"v", 0, 1)
    db.store.advance_clock(1)
    assert db.get(b"k") is None


def test_the_real_clock_never_serves_an_entry_late():
    db = Database(create_store(Header.new(2**16)))
    for _ in range(30):
        db.set(b"k", b"v", ttl=2)
        time.sleep(0.002)
        assert db.get(b"k") is None


def test_sweeping_frees_exactly_what_is_due(db):
    chance = random.Random(1)
    ttls = [chance.randrange(1, 2 ** chance.randrange(1, 60)) for _ in range(3000)]
    for number, ttl in enumerate(ttls):
        db.set(b"%d" % number, b"v", ttl=ttl)
    elapsed = 0
    for moment in sorted({t + nudge for t in chance.sample(ttls, 150) for nudge in (-1, 0)}):
        db.store.advance_clock(moment - elapsed)
        elapsed = moment
        sweep_all(db.store)
        assert len(db) == sum(ttl > elapsed for ttl in ttls)


@pytest.mark.parametrize("kill", [lambda db: db.store.advance_clock(10**6), Database.clear])
def test_dead_entries_are_freed_in_bounded_steps(db, kill):
    empty = db.store.statistics().used_bytes
    for number in range(20_000):
        db.set(b"%d" % number, b"v", ttl=10**6)
    kill(db)
    steps = 0
    while db.store.sweep(100):
        steps += 1
    assert steps >= 199
    assert db.store.statistics().used_bytes == empty


def test_a_flushed_key_stays_gone_when_generations_come_round(new_db):
    db = new_db()
    for number in range(100):
        db.set(b"old%d" % number, b"v")
    for _ in range(2**16):
        db.clear()
        db.set(b"k", b"v")
    assert not any(db.get(b"old%d" % number) for number in range(100))
    assert len(db) == 1


DATES_END = 2**37  # in milliseconds from a store's start


@pytest.mark.parametrize("age", [0, DATES_END - 10**6, 2 * DATES_END])
@pytest.mark.parametrize("first", [None, 10, 2**32, DATES_END])
@pytest.mark.parametrize("second", [None, 5, 2**33, DATES_END, 2**60])
def test_a_deadline_can_change_to_any_other_at_any_age_of_the_store(new_db, age, first, second):
    db = new_db(2**16)
    db.store.advance_clock(age)
    db.set(b"k", b"v" * 900, ttl=first)
    assert db.get(b"k") == (b"v" * 900, 0, first)
    db.expire(b"k", second)
    assert db.get(b"k") == (b"v" * 900, 0, second)
    for step, left in ((second or 2**61) - 1, 1), (1, second is None):
        db.store.advance_clock(step)
        sweep_all(db.store)
        assert len(db) == left


def test_deadlines_on_either_side_of_the_last_date_are_exact(new_db):
    db = new_db()
    ttls = range(DATES_END - 20_000, DATES_END)
    for ttl in ttls:
        db.set(b"%d" % ttl, b"v", ttl=ttl)
    assert [db.get(b"%d" % ttl)[2] for ttl in ttls] == list(ttls)


def test_an_entry_that_compaction_has_moved_still_expires(db):
    for number in range(20_000):
        db.set(b"%05d" % number, b"v", ttl=None if number % 10 else 1 + number)
    before = db.store.used_bytes
    db.delete(*(b"%05d" % number for number in range(20_000) if number % 10))
    assert db.store.used_bytes < before - 300_000
    db.store.advance_clock(10_000)
    sweep_all(db.store)
    assert len(db) == 1000
