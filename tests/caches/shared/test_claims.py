"""Single flight between the processes of a store."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from hotset import SharedCache
from tests.support.servers import eventually
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")


def load_slowly(cache):
    def load():
        cache.incr("loads")
        time.sleep(0.3)
        return os.getpid()

    return cache.get_or_load("k", load), cache.ttl("k") > 100


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_share_one_load(cache, method):
    handle = SharedCache("app", ttl=500)
    with ProcessPoolExecutor(4, multiprocessing.get_context(method)) as pool:
        assert set(pool.map(load_slowly, [handle] * 8)) == {(cache["k"], True)}
    assert cache["loads"] == 1


def load_for_ever(cache, leaves_child=False):
    def load():
        if leaves_child and not os.fork():
            eventually(lambda: "k" in cache, seconds=60)
            os._exit(0)
        cache["started"] = 1
        time.sleep(100)

    cache.get_or_load("k", load)


@pytest.mark.parametrize("leaves_child", [False, True])
def test_a_dead_holders_load_is_taken_over(cache, leaves_child):
    with workers(load_for_ever, (cache, leaves_child)) as (holder,), ThreadPoolExecutor(1) as pool:
        eventually(lambda: "started" in cache)
        waiter = pool.submit(cache.get_or_load, "k", lambda: "mine")
        with pytest.raises(TimeoutError):
            waiter.result(0.1)
        holder.kill()
        assert waiter.result(20) == "mine"


def test_a_stopped_holder_is_not_waited_for_without_end(cache):
    with workers(load_for_ever, (cache,)):
        eventually(lambda: "started" in cache)
        assert cache.get_or_load("k", lambda: "mine", load_timeout=0.1) == cache["k"] == "mine"


@pytest.mark.parametrize("command", ["DEL k", "SET k v", "GETDEL k", "FLUSHALL"])
def test_a_clients_write_beats_a_load(cache, serve, command):
    redis = serve("--name", "app").redis()
    cache.get_or_load("k", lambda: (redis(*command.split()), "loaded"))
    assert cache.get("k") in (None, b"v")
