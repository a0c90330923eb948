"""Kills a writer at each step of a write in turn. It needs the build that test_crashes.py makes."""

import ctypes
import itertools
import os
import sys

steps_to_live = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL), "steps_to_live")

from hotset.engine.store.audit import audit  # noqa: E402
from hotset.engine.store.database import Database  # noqa: E402
from hotset.engine.store.named import open_store  # noqa: E402

PAIR = [b"left", b"right", b"middle"]
FILLERS = {b"%d" % n: b"%03d" % n * (30 + n % 2 * 200) for n in range(250)}
OLD = FILLERS | dict.fromkeys(PAIR, b"old") | {b"k": b"old", b"n": b"1", b"big": b"o" * 7000}
WRITES = {
    "overwrite": (lambda db: db.set(b"k", b"new", ttl=10**6), {b"k": b"new"}),
    "evict": (lambda db: db.set(b"big", b"n" * 16_000), {b"big": b"n" * 16_000}),
    "insert": (lambda db: db.set(b"new", b"new"), {b"new": b"new"}),
    "batch": (
        lambda db: db.set_many(dict.fromkeys(PAIR, (b"new", 0))),
        dict.fromkeys(PAIR, b"new"),
    ),
    "increment": (lambda db: db.increment(b"n", 1000), {b"n": b"1001"}),
    "delete": (lambda db: db.delete(b"big"), {}),
    "clear": (lambda db: (db.clear(), db.store.sweep(20)), {}),
}


def dies_at(step, write, db):
    if not (child := os.fork()):
        steps_to_live.value = step
        write(db)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -9), status
    return status != 0


def main():
    store = open_store(sys.argv[2], max_bytes=2**17, shards=2, policy=sys.argv[2])
    db = Database(store)
    for key, value in OLD.items():
        db.set(key, value)
    before = bytes(store.memory)
    for name, (write, new) in WRITES.items():
        recoveries = 0
        for step in itertools.count(1):
            store.memory[:] = before
            died = dies_at(step, write, db)
            audit(store)
            recoveries += store.statistics().recoveries
            keys = [*OLD, b"new"]
            found = {
                key: record[0]
                for key, record in zip(keys, db.get_many(keys), strict=True)
                if record
            }
            assert all(value in (OLD.get(key), new.get(key)) for key, value in found.items()), (
                name,
                step,
            )
            assert len({found[key] for key in PAIR if key in found}) <= 1, (name, step)
            if not died:
                break
        assert new.items() <= found.items()
        print(name, step, recoveries)


main()
