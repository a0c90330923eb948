import random
import time

import pytest

from hotset.engine.entries.kinds import Kind
from hotset.engine.journal.changes import Cause, Patched, Stored
from hotset.engine.journal.reader import Reader
from hotset.engine.named.opening import open_store
from hotset.engine.store.database import Database
from tests.support.servers import eventually
from tests.support.stores import scan_all, sweep_all, value_of
from tests.support.workers import PAIR, churn, stop_until, wait_for_progress, workers

pytestmark = pytest.mark.usefixtures("store_dir")

LOST = "lost"


def started(store, **options):
    reader = Reader(store, **options)
    reader.start()
    return reader


def drained(reader):
    batches = []
    reader.drain(batches.append)
    return LOST if batches == [None] else [change for batch in batches for change in batch]


def apply(changes, copy):
    for change in changes:
        if change.value:
            copy[change.key] = change.value.data
        elif change.cause >= Cause.FLUSHDB:
            copy.clear()
        elif change.cause >= Cause.DEL:
            del copy[change.key]


@pytest.fixture
def db():
    """Its journal holds 16 KiB."""
    return Database(open_store("app", max_bytes=2**20, shards=4))


def test_each_change_has_its_cause(new_db):
    db = new_db(max_entries=2)
    db.set(b"before", b"v")
    reader = started(db.store)
    db.increment(b"n", 1)
    db.expire(b"n", 5)
    db.overwrite(b"n", None, b"0", 100)
    db.copy(b"n", 3, b"moved", replace=True, move=True)
    db.set(b"third", b"v")
    db.store.advance_clock(5)
    sweep_all(db.store)
    db.delete(b"third", b"absent")
    db.clear()
    changes = drained(reader)
    assert [(c.cause.name, c.database, c.key, c.is_new) for c in changes] == [
        ("INCRBY", 0, b"n", True),
        ("EXPIRE", 0, b"n", False),
        ("APPEND", 0, b"n", False),
        ("RENAME_FROM", 0, b"n", False),
        ("RENAME_TO", 3, b"moved", True),
        ("EVICTED", 0, b"before", False),
        ("SET", 0, b"third", True),
        ("EXPIRED", 3, b"moved", False),
        ("DEL", 0, b"third", False),
        ("FLUSHDB", 0, b"", False),
    ]
    assert sorted({change.sequence for change in changes}) == [c.sequence for c in changes]
    assert ({change.value for change in changes}, drained(reader)) == ({None}, [])


def test_values_come_as_they_were_given(db):
    reader = started(db.store, values=True)
    db.store.compress_over(100)
    items = {b"n": (b"-5", Kind.INTEGER), b"k" * 2000: (b"v" * 9000, Kind.TEXT), b"": (b"", 0)}
    db.set_many(items)
    assert {c.key: c.value for c in drained(reader)} == {k: Stored(*v, 0) for k, v in items.items()}


def test_a_change_to_a_large_value_comes_without_the_rest(db):
    db.set(b"k", b"v" * 100_000, ttl=1000)
    reader = started(db.store, values=True)
    db.overwrite(b"k", 10, b"new", 10**6)
    db.overwrite(b"k", 100_002, b"far", 10**6)
    db.expire(b"k", None)
    assert [(change.cause, change.value) for change in drained(reader)] == [
        (Cause.SETRANGE, Patched(10, b"new", 99_987)),
        (Cause.SETRANGE, Patched(100_000, b"\0\0far", 0)),
        (Cause.PERSIST, None),
    ]


def test_a_reader_that_falls_behind_is_told_and_starts_again(db):
    reader = started(db.store)
    for n in range(1000):
        db.set(b"%d" % n, b"v")
    assert drained(reader) == LOST
    db.set(b"k", b"v")
    assert [change.key for change in drained(reader)] == [b"k"]


def test_it_turns_off_when_its_readers_fall_silent(db):
    reader = started(db.store)
    db.store.advance_clock(60_000)
    outcomes = []
    for n in range(1000):
        db.set(b"%d" % n, b"v")
        outcomes.append(drained(reader))
    assert outcomes.count(LOST) == 1  # and starting again turned it back on
    assert [change.key for change in outcomes[-1]] == [b"999"]


def test_a_value_larger_than_the_ring_is_streamed_to_a_reader_that_holds_writers_back(db):
    reader, value = started(db.store, values=True, holds_back=True), random.randbytes(500_000)
    with workers(lambda: db.set(b"k", value), ()):
        (change,) = eventually(lambda: reader.wait() or drained(reader))
    assert change.value.data == value


def test_writers_leave_behind_a_reader_that_has_stopped(db):
    reader = started(db.store, values=True, holds_back=True)
    db.set(b"k", b"v" * 100_000)
    assert (len(value_of(db, b"k")), drained(reader)) == (100_000, LOST)


def test_replaying_it_gives_the_store_and_never_half_a_transaction(db):
    reader, copy = started(db.store, values=True, holds_back=True), {}
    with workers(churn, (1, 1500), (2, 1500)) as processes:
        while any(process.is_alive() for process in processes):
            apply(drained(reader), copy)
            assert len({copy[key] for key in PAIR if key in copy}) <= 1
        assert [process.exitcode for process in processes] == [0, 0]
    db.store.advance_clock(2000)
    sweep_all(db.store)
    apply(drained(reader), copy)
    assert copy == {key: value_of(db, key) for key in scan_all(db)} != {}


def test_a_killed_writer_leaves_a_reader_right_or_told(db):
    reader = started(db.store)
    for seed in range(40):
        with workers(churn, (seed, 10**9)):
            wait_for_progress(db.store)
        len(db)
        drained(reader)
        db.set(b"after", b"v")
        changes = drained(reader)
        assert changes == LOST or changes[-1].key == b"after"
        db.set(b"next", b"v")
        assert drained(reader)[-1].key == b"next"


def test_a_writer_killed_in_a_transaction_larger_than_the_ring_costs_at_most_one_gap(db):
    reader = started(db.store, values=True, holds_back=True)
    with workers(lambda: db.set(b"k", b"v" * 900_000), ()):
        eventually(lambda: drained(reader) or db.store.used_bytes > 900_000)
        for _ in range(5):
            time.sleep(0.01)
            drained(reader)
    db.set(b"after", b"v")
    len(db)  # which empties the shard that it left dirty
    drained(reader)
    db.set(b"next", b"v")
    assert [change.key for change in drained(reader)] == [b"next"]


def test_a_stopped_writer_does_not_hold_up_other_shards(db):
    def write_one_key():
        while True:
            db.set(b"theirs", b"v")
            db.get(b"theirs")

    def is_stopped_in_the_journal():
        drained(reader)
        db.set(ours, b"v")
        return drained(reader) == LOST

    reader = started(db.store)
    for n in range(100):
        db.set(b"%d" % n, b"v")
    db.set(b"theirs", b"v")
    in_order_of_shards = scan_all(db)
    is_early = in_order_of_shards.index(b"theirs") < 50
    ours = in_order_of_shards[-1 if is_early else 0]
    with workers(write_one_key, ()) as (worker,):
        stop_until(worker, db.store, is_stopped_in_the_journal)
    db.set(ours, b"again")
    drained(reader)
    db.delete(ours)
    assert [change.key for change in drained(reader)] == [ours]
