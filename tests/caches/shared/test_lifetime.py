"""Making, sweeping, closing and destroying a store, and other processes' faults."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import CacheClosed, LockTimeout, SharedCache
from hotset.engine.store.audit import audit
from tests.support.servers import eventually
from tests.support.workers import churn, stop_until, workers

pytestmark = pytest.mark.usefixtures("store_dir")


MADE_WHILE_FROZEN = """
import sys, freezegun, hotset
with freezegun.freeze_time(sys.argv[1], auto_tick_seconds=int(sys.argv[2])):
    hotset.SharedCache("app", max_bytes="1MiB")
"""


@pytest.mark.parametrize(("date", "tick"), [("1999-01-01", "0"), ("2099-01-01", "10")])
def test_a_store_that_was_made_under_a_mocked_clock_keeps_real_time(date, tick):
    subprocess.run([sys.executable, "-c", MADE_WHILE_FROZEN, date, tick], check=True)
    with SharedCache("app") as cache:
        cache.set("long", "v", ttl=600)
        cache.set("short", "v", ttl=0.01)
        assert 500 < cache.ttl("long") <= 600
        eventually(lambda: "short" not in cache)


def test_close_detaches_and_destroy_removes(cache, store_dir):
    cache["k"] = 1
    with SharedCache("app", ttl=5) as other:
        assert other["k"] == 1
    for use in lambda: other.get("k"), lambda: other.set("k", 1), other.stats, lambda: list(other):
        with pytest.raises(CacheClosed, match="is closed"):
            use()
    other.destroy()
    assert not list(store_dir.iterdir())
    with pytest.raises(CacheClosed, match="was destroyed"):
        cache.get_or_load("k", int)
    SharedCache("app")["new"] = 1
    cache.destroy()
    assert dict(SharedCache("app")) == {"new": 1}


def test_closing_under_other_threads_gives_them_an_error(cache):
    def work(_):
        with pytest.raises(CacheClosed):  # noqa: PT012
            while True:
                cache["k"] = cache.get("k", b"v" * 100_000)

    with ThreadPoolExecutor(4) as pool:
        outcomes = pool.map(work, range(4))
        eventually(lambda: cache.stats().hits > 100)
        cache.close()
        assert list(outcomes) == [None] * 4


def test_it_sweeps_with_no_server(cache):
    cache.set("k", 1, ttl=0.01)
    eventually(lambda: cache._db.store.statistics().expirations == 1)


def test_a_server_on_a_destroyed_store_stops(cache, serve):
    server = serve("--name", "app")
    cache.destroy()
    assert (server.process.wait(20), "was destroyed" in server.log) == (1, True)


def test_a_stopped_process_gives_a_timeout_and_a_killed_one_nothing():
    cache = SharedCache("app", max_bytes="4MiB", shards=1)
    with workers(churn, (1, 10**7, (1_000_000,))) as (worker,):
        with pytest.raises(LockTimeout):
            stop_until(worker, cache._db.store, lambda: cache.get("absent"))
        os.kill(worker.pid, signal.SIGKILL)
        cache["k"] = 1
    store = cache._db.store
    cache.close()
    audit(store)


def test_another_librarys_argument_is_answered_with_ours():
    with pytest.raises(TypeError, match="Write max_bytes= instead"):
        SharedCache("app", size_limit=2**20)
