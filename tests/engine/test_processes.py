"""Several processes on one named store, some of which are killed or stopped."""

import os
import signal

import pytest

from hotset import LockTimeout
from hotset.engine.named.opening import open_store
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from tests.support.stores import beside_sketches, is_sealed, scan_all, value_of
from tests.support.workers import PAIR, churn, stop_until, wait_for_progress, workers

pytestmark = [
    pytest.mark.usefixtures("store_dir"),
]


def finish(processes):
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * len(processes)


@pytest.mark.parametrize("max_entries", [None, 3, 50])
def test_processes_share_a_small_store(policy, max_entries):
    store = open_store("app", max_bytes=2**19, max_entries=max_entries, policy=policy, shards=4)
    with workers(churn, *[(seed, 4000) for seed in range(4)]) as processes:
        finish(processes)
    audit(store)
    assert store.statistics().recoveries == 0


def test_writers_of_values_that_each_need_most_of_the_store_all_succeed():
    store = open_store("app", max_bytes=2**20, shards=8)
    with workers(churn, *[(seed, 400, (100, 700_000)) for seed in range(4)]) as processes:
        finish(processes)
    audit(store)


def hold_shards():
    db = Database(open_store("app"))
    while True:
        db.get_many([b"%d" % number for number in range(5)])


def test_waiting_for_room_never_costs_a_key_its_value():
    db = Database(open_store("app", max_bytes=2**22, shards=2))
    with workers(hold_shards, ()):
        for _ in range(300):
            db.set_many({b"filler%d" % n: (b"f" * 100_000, 0) for n in range(35)})
            db.set(b"k", b"a" * 1_000_000)
            assert db.overwrite(b"k", None, b"b" * 1_500_000, 2**30) == 2_500_000


def count(times):
    db = Database(open_store("app"))
    for _ in range(times):
        db.increment(b"n", 1)


def test_no_increment_is_lost():
    db = Database(open_store("app"))
    with workers(count, *[(50_000,)] * 4) as processes:
        finish(processes)
    assert value_of(db, b"n") == b"200000"


@pytest.mark.slow
def test_killed_writers_leave_no_hang_no_torn_value_and_no_lost_page(policy):
    store = open_store("app", max_bytes=2**20, policy=policy, shards=4)
    db = Database(store)
    for attempt in range(1000):
        with workers(churn, (attempt, 10**6), (-attempt, 10**6)) as processes:
            wait_for_progress(store)
            assert all(process.is_alive() for process in processes)
        audit(store)
        assert all(
            is_sealed(key, v) for key in {*scan_all(db)} - {*PAIR} if (v := value_of(db, key))
        )
        assert len({record[0] for record in db.get_many(PAIR) if record}) <= 1
        if store.statistics().recoveries >= 15:
            break
    assert store.statistics().recoveries >= 15
    db.set(b"nearly all", b"v" * beside_sketches(store, 950_000))


def test_a_stopped_holder_gives_others_a_timeout():
    store = open_store("app", max_bytes=2**22, shards=1)
    db = Database(store)
    with workers(churn, (1, 10**7, (1_000_000,))) as (worker,):
        with pytest.raises(LockTimeout, match="held part of the store for 5s"):
            stop_until(worker, store, lambda: db.get(b"absent"))
        os.kill(worker.pid, signal.SIGCONT)
        assert db.get(b"absent") is None
