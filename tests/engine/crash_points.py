"""Kills a writer at each step of a write in turn, with the journal on, and checks what it leaves.

It needs the build that test_crashes.py makes. Its arguments are the hook's library, a policy, and
any names from WRITES or RESIZES. For each write it prints the name, the number of steps, and
after how many deaths a shard was recovered, a reader lost track, and a reader saw the write.
"""

import ctypes
import itertools
import os
import sys
from collections import Counter

steps_to_live = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL), "steps_to_live")

from hotset.engine.journal.changes import Cause, Patched  # noqa: E402
from hotset.engine.journal.reader import Reader  # noqa: E402
from hotset.engine.named.opening import open_store  # noqa: E402
from hotset.engine.resizing.live import resize, step_if_abandoned  # noqa: E402
from hotset.engine.store.audit import audit  # noqa: E402
from hotset.engine.store.database import Database  # noqa: E402
from hotset.engine.store.header import Header  # noqa: E402
from hotset.engine.store.store import Store  # noqa: E402

# A state maps each key to its value and its TTL. The store's clock stands still.
HOUR = 3_600_000
FILLERS = {b"%d" % n: (b"%03d" % n * (30 + n % 2 * 200), None) for n in range(250)}
OLD = {
    b"left": (b"old", None),
    b"right": (b"old", None),
    b"middle": (b"old", None),
    b"k": (b"old", None),
    b"n": (b"1", None),
    b"dated": (b"of dated", HOUR),
    b"near": (b"of near", None),  # in the shard of "dated"
    b"far": (b"of far", None),  # in the other shard
    b"big": (b"o" * 7000, None),
    b"probe": (b"old", None),
}
BATCH = [b"left", b"right", b"middle", b"near", b"far"]
LARGE_BATCH = {b"far": b"new", b"near": b"n" * 9000, b"dated": b"new"}
KEYS = [*FILLERS, *OLD, b"new"]
LIMIT = 10**6


def copy(db, target, *, move):
    db.copy(b"dated", 0, target, replace=True, move=move)


# Each write, and the new state of the keys that it changes. None means that a key is absent.
WRITES = {
    "overwrite": (lambda db: db.set(b"k", b"new", ttl=HOUR), {b"k": (b"new", HOUR)}),
    "insert": (lambda db: db.set(b"new", b"new"), {b"new": (b"new", None)}),
    "evict": (lambda db: db.set(b"k", b"n" * 300), {b"k": (b"n" * 300, None)}),
    # Its record is larger than the journal's ring, so a reader always loses track.
    "overrun": (lambda db: db.set(b"big", b"n" * 16_000), {b"big": (b"n" * 16_000, None)}),
    "batch": (
        lambda db: db.set_many(dict.fromkeys(BATCH, (b"new", 0))),
        dict.fromkeys(BATCH, (b"new", None)),
    ),
    # It evicts from both shards, while each has new values or old ones.
    "overrun-batch": (
        lambda db: db.set_many({key: (value, 0) for key, value in LARGE_BATCH.items()}),
        {key: (value, None) for key, value in LARGE_BATCH.items()},
    ),
    "increment": (lambda db: db.increment(b"n", 1000), {b"n": (b"1001", None)}),
    "append": (
        lambda db: db.overwrite(b"dated", None, b"+" * 40, LIMIT),
        {b"dated": (b"of dated" + b"+" * 40, HOUR)},
    ),
    "setrange": (lambda db: db.overwrite(b"k", 1, b"n", LIMIT), {b"k": (b"ond", None)}),
    "patch": (
        lambda db: db.overwrite(b"big", 1, b"n", LIMIT),
        {b"big": (b"on" + b"o" * 6998, None)},
    ),
    "expire-first": (lambda db: db.expire(b"k", HOUR), {b"k": (b"old", HOUR)}),
    "expire-sooner": (lambda db: db.expire(b"dated", 1000), {b"dated": (b"of dated", 1000)}),
    "persist": (lambda db: db.expire(b"dated", None), {b"dated": (b"of dated", None)}),
    "copy": (lambda db: copy(db, b"far", move=False), {b"far": OLD[b"dated"]}),
    "rename-near": (
        lambda db: copy(db, b"near", move=True),
        {b"dated": None, b"near": OLD[b"dated"]},
    ),
    "rename-far": (lambda db: copy(db, b"far", move=True), {b"dated": None, b"far": OLD[b"dated"]}),
    "delete": (lambda db: db.delete(b"big"), {b"big": None}),
    "delete-many": (lambda db: db.delete(b"near", b"far"), {b"near": None, b"far": None}),
    "clear": (lambda db: (db.clear(), db.store.sweep(20)), dict.fromkeys(KEYS)),
}


RESIZES = {
    "grow": {"max_bytes": 2**17 + 3 * 4096},
    "shrink": {"max_bytes": 2**17 - 3 * 4096},
    "limit": {"max_entries": 90},
    "policy": {"policy": "tinylfu" if sys.argv[2] == "lru" else "lfu"},
}


class Mirror:
    """A copy of the store that is kept by reading the journal, as a replica's is."""

    def __init__(self, store, state, now):
        self.state, self.now, self.is_lost = dict(state), now, False
        self.reader = Reader(store, values=True)
        self.reader.start()

    def catch_up(self):
        """Return the changes that came, or None if the reader was told that it lost track."""
        batches = []
        self.reader.drain(batches.append)
        if None in batches:
            self.is_lost = True
            return None
        changes = [change for batch in batches for change in batch]
        for change in [] if self.is_lost else changes:
            self._apply(change)
        return changes

    def _apply(self, change):
        ttl = change.deadline and change.deadline - self.now
        if isinstance(change.value, Patched):
            (head, data, tail), old = change.value, self.state[change.key][0]
            self.state[change.key] = old[:head] + data + old[len(old) - tail :], ttl
        elif change.value:
            self.state[change.key] = change.value.data, ttl
        elif change.cause == Cause.FLUSHDB:
            self.state.clear()
        elif change.cause in (Cause.EXPIRE, Cause.PERSIST):
            self.state[change.key] = self.state[change.key][0], ttl
        else:
            assert change.cause in (Cause.DEL, Cause.RENAME_FROM, Cause.EVICTED), change
            del self.state[change.key]


def state_of(db):
    records = zip(KEYS, db.get_many(KEYS), strict=True)
    return {key: (record[0], record[2]) for key, record in records if record}


def shard_of(db, key):
    """Of the two. A scan's cursor is even in the first shard, and odd in the second."""
    cursor = 0
    while key not in (step := db.scan(cursor, 1))[1]:
        cursor = step[0]
    return cursor % 2


def filled_store(policy):
    """A full store. Its seed is random, so it is made again until the keys lie as they should."""
    for attempt in range(200):
        db = Database(open_store(f"{policy}-{attempt}", max_bytes=2**17, shards=2, policy=policy))
        db.store.advance_clock(0)
        for key, (value, ttl) in (FILLERS | OLD).items():
            db.set(key, value, ttl=ttl)
        if OLD.items() <= state_of(db).items() and (
            shard_of(db, b"dated") == shard_of(db, b"near") != shard_of(db, b"far")
        ):
            return db
    raise AssertionError("no store had its keys in the shards that the writes need")


def time_of(db):
    """The store's time, from the deadline that the journal gives for a TTL."""
    mirror = Mirror(db.store, {}, 0)
    db.set(b"dated", OLD[b"dated"][0], ttl=HOUR)
    return mirror.catch_up()[-1].deadline - HOUR


def dies_at(step, write, db):
    if not (child := os.fork()):
        steps_to_live.value = step
        try:
            write(db)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -9), status
    return status != 0


def check_death(db, mirror, old, changed, *, reader_waits):
    """Check the store and its journal after a write that may have been cut short."""
    new = {key: entry for key, entry in (old | changed).items() if entry}

    # Before any shard is recovered, the journal holds all of the write or none of it.
    # Evictions from a shard that the write does not hold may be committed ahead of it.
    was_seen = any(change.cause != Cause.EVICTED for change in mirror.catch_up() or [])
    expected = changed if was_seen else {key: old.get(key) for key in changed}
    assert {key: mirror.state.get(key) for key in changed} == expected, "half a transaction"

    audit(db.store)  # which first empties any shard that was left dirty
    found, recoveries = state_of(db), db.store.statistics().recoveries
    assert found.items() <= old.items() or found.items() <= new.items(), "half a write"
    if reader_waits and recoveries:  # then the reader rolls the journal back, and not a writer
        mirror.reader.wait()
    mirror.catch_up()
    assert mirror.is_lost or mirror.state == found, "the reader is wrong, and was not told"
    outcome = Counter(recovered=int(recoveries > 0), lost=int(mirror.is_lost), seen=int(was_seen))

    # None of the dead writer's records come with the next one's.
    for may_lose_track in True, False:
        db.set(b"probe", b"new")
        changes = mirror.catch_up()
        if changes is not None or not may_lose_track:
            written = [change.key for change in changes if change.cause != Cause.EVICTED]
            assert written == [b"probe"], "the journal did not recover"
    return found, outcome


def kill_resizes(db, old, name):
    before, settings, recovered = bytes(db.store.memory), RESIZES[name], 0

    def change(db):
        db.store.advance_clock(-1000)  # so that the parent finds its attention lapsed
        resize(db.store, lambda header: header.changed(**settings))

    for step in itertools.count(1):
        db.store.memory[:] = before
        # A new view, since the last one has seen settings that the copy has just undone.
        db = Database(Store(db.store.memory, first := Header.unpack(before[:512])))
        db.store.advance_clock(0)
        died = dies_at(step, change, db)
        try:
            audit(db.store)
            assert db.store.header in (first, first.changed(**settings)), "half of the settings"
            while db.store.is_resizing:
                step_if_abandoned(db.store)
            audit(db.store)
            found, figures = state_of(db), db.store.statistics()
            assert all(value == old[key][0] for key, (value, _) in found.items()), "a wrong value"
            assert figures.used_bytes <= db.store.header.max_bytes, "it was not finished"
            assert figures.recoveries <= 1, "two shards"
            assert name != "grow" or found.keys() == old.keys(), "growing lost an entry"
        except Exception as error:
            error.add_note(f"at step {step} of {name}")
            raise
        if not died:
            break
        recovered += figures.recoveries
    print(name, step, recovered, flush=True)


def main():
    db = filled_store(policy=sys.argv[2])
    now, old = time_of(db), state_of(db)
    before = bytes(db.store.memory)
    for name in sys.argv[3:] or WRITES:
        if name in RESIZES:
            db.store.memory[:] = before
            kill_resizes(db, old, name)
            continue
        (write, changed), totals = WRITES[name], Counter()
        for step in itertools.count(1):
            db.store.memory[:] = before
            mirror = Mirror(db.store, old, now)
            died = dies_at(step, write, db)
            try:
                found, outcome = check_death(db, mirror, old, changed, reader_waits=step % 2)
                # A rename is one step in two shards.
                assert db.store.statistics().recoveries <= 1 + (name == "rename-far"), "two shards"
            except Exception as error:
                error.add_note(f"at step {step} of {name}")
                raise
            if not died:
                break
            totals += outcome
        assert {key: found.get(key) for key in changed} == changed, name
        assert outcome == (Counter(lost=1) if "overrun" in name else Counter(seen=1)), name
        print(name, step, totals["recovered"], totals["lost"], totals["seen"], flush=True)


main()
