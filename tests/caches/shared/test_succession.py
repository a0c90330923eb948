"""All of a store's users move to one new store when it is destroyed, or its file is deleted."""

import asyncio
import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from flask import Flask
from flask_caching import Cache as FlaskCache
from prometheus_client import CollectorRegistry

from hotset import CacheClosed, SharedCache, StoreError, cached
from hotset.django import HotsetCache
from hotset.engine.named.files import store_path
from hotset.prometheus import CacheCollector
from tests.support.servers import eventually
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")

MIB = 1024**2
FORK = multiprocessing.get_context("fork")


def delete_the_file():
    store_path("app").unlink()


def destroy():
    SharedCache("app").destroy()


either_way = pytest.mark.parametrize("remove", [delete_the_file, destroy])


def test_old_and_new_workers_meet_on_one_store_after_its_file_is_deleted(cache):
    wins, ready = FORK.Queue(), FORK.Barrier(4)

    def old_worker():
        ready.wait()
        eventually(lambda: "new" in cache)
        wins.put(cache.add("lock", 1))

    with workers(old_worker, (), (), ()):
        ready.wait()
        delete_the_file()
        SharedCache("app", max_bytes="4MiB")["new"] = 1
        assert sorted(wins.get(timeout=20) for _ in range(3)) == [False, False, True]


def test_a_handle_makes_a_store_like_its_last_but_only_when_it_is_used(store_dir, caplog):
    cache = SharedCache("app", max_bytes="4MiB", max_entries=9, policy="lfu", ttl=60, curve=True)
    cache["old"] = 1
    delete_the_file()
    eventually(lambda: cache._store is None)
    assert (cache.closed, list(store_dir.iterdir())) == (False, [])
    cache["new"] = 1
    other = SharedCache("app", max_bytes="4MiB", max_entries=9, policy="lfu")
    assert (dict(other), 0 < other.ttl("new") <= 60) == ({"new": 1}, True)
    assert cache.curve().summary
    assert 'store "app" was removed' in caplog.text


@pytest.mark.parametrize("remove", [delete_the_file, lambda: store_path("app").rename(aside())])
def test_a_handle_takes_the_settings_of_the_store_that_it_finds(cache, remove):
    remove()
    SharedCache("app", max_bytes="8MiB", policy="fifo")["new"] = 1
    eventually(lambda: "new" in cache)
    assert (cache.max_bytes, cache.policy) == (8 * MIB, "fifo")


def aside():
    return store_path("app").with_suffix(".old")


def test_a_handle_that_cannot_attach_says_why_and_tries_again(cache, store_dir):
    delete_the_file()
    store_dir.rmdir()
    eventually(lambda: cache._store is None)
    with pytest.raises(StoreError, match="cannot open store"):
        cache.get("k")
    store_dir.mkdir()
    assert cache.add("k", 1)


def test_destroy_after_a_deletion_removes_the_store_that_has_the_name(cache, store_dir):
    delete_the_file()
    new = SharedCache("app")
    cache.destroy()
    assert (new.closed, list(store_dir.iterdir())) == (True, [])


def django_backend():
    return HotsetCache("app", {"OPTIONS": {"MAX_BYTES": "4MiB"}})


def flask_backend():
    config = {"CACHE_TYPE": "hotset.flask.HotsetCache", "CACHE_HOTSET_LOCATION": "app"}
    return FlaskCache(Flask("test"), config=config | {"CACHE_OPTIONS": {"max_bytes": "4MiB"}}).cache


@either_way
@pytest.mark.parametrize("new_backend", [django_backend, flask_backend])
def test_a_framework_goes_on_with_a_new_store(new_backend, remove):
    (backend := new_backend()).set("k", "old")
    remove()
    eventually(lambda: backend.get("k") is None)
    assert [backend.add("lock", 1), new_backend().add("lock", 1)] == [True, False]
    assert len(SharedCache("app", max_bytes="4MiB")) == 1


def clock(_number):
    return time.monotonic_ns()


async def async_clock(_number):
    return time.monotonic_ns()


@either_way
@pytest.mark.parametrize("function", [clock, async_clock])
def test_a_memoized_function_goes_on_with_a_new_store(cache, remove, function):
    memoized, results = cached(cache)(function), FORK.Queue()

    def call():
        return asyncio.run(memoized(1)) if function is async_clock else memoized(1)

    def call_until_it_changes():
        eventually(lambda: call() != old)
        results.put(call())

    old = call()
    with workers(call_until_it_changes, ()):
        remove()
        eventually(lambda: call() != old)
        new = results.get(timeout=20)
        eventually(lambda: call() == new)
    assert (memoized.cache_info().currsize, memoized.invalidate(1)) == (1, True)


def test_direct_calls_raise_after_destroy_though_a_function_goes_on(cache):
    memoized = cached(cache)(clock)
    cache.destroy()
    assert memoized(1) == memoized(1)
    for use in len, list, lambda cache: cache.get("k"), lambda cache: cache.get_or_load("k", int):
        with pytest.raises(CacheClosed, match="was destroyed"):
            use(memoized.cache)
    cache.close()
    with pytest.raises(CacheClosed, match="is closed"):
        memoized(1)


def test_closures_of_before_and_after_a_destroy_keep_their_results_apart(cache):
    def memoized_on(cache, values):
        function = cached(cache)(lambda: values[0])
        return function, values

    first, first_values = memoized_on(cache, [])
    cache.destroy()
    second, second_values = memoized_on(SharedCache("app"), [])
    first_values.append(1)
    second_values.append(2)
    assert [first(), second()] == [1, 2]


def test_a_load_that_began_on_the_old_store_is_neither_stored_nor_waited_for(cache):
    has_begun, may_end = threading.Event(), threading.Event()

    def slow_load():
        has_begun.set()
        may_end.wait(20)
        return "outdated"

    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(cache.get_or_load, "k", slow_load)
        has_begun.wait(20)
        delete_the_file()
        eventually(lambda: cache._store is None)
        assert cache.get_or_load("k", lambda: "new", ttl=0) == "new"
        may_end.set()
        assert slow.result() == "outdated"
    assert ("k" in cache, cache._flights) == (False, {})


def test_claims_hold_on_the_new_store(cache):
    loads, ready = FORK.Value("i", 0), FORK.Barrier(4)

    def load():
        with loads.get_lock():
            loads.value += 1
        time.sleep(0.2)

    def work():
        ready.wait()
        eventually(lambda: "old" not in cache)
        cache.get_or_load("k", load)

    cache["old"] = 1
    with workers(work, (), (), ()) as processes:
        ready.wait()
        delete_the_file()
        for process in processes:
            process.join(20)
            assert process.exitcode == 0
    assert loads.value == 1


def test_no_call_fails_while_the_store_is_removed_again_and_again(cache):
    double, is_over = cached(cache)(lambda n: 2 * n), threading.Event()

    def work(_):
        while not is_over.is_set():
            assert [double(n) for n in range(20)] == list(range(0, 40, 2))

    with ThreadPoolExecutor(3) as pool:
        outcomes = pool.map(work, range(3))
        try:
            for remove in [destroy] * 10 + [delete_the_file] * 3:
                eventually(store_path("app").exists, pause=0.001)
                remove()
        finally:
            is_over.set()
        list(outcomes)


@either_way
def test_the_collector_reports_the_new_store_and_creates_none(cache, remove, store_dir):
    (registry := CollectorRegistry()).register(CacheCollector({"app": cache}))

    def capacity():
        return registry.get_sample_value("hotset_capacity_bytes", {"cache": "app"})

    assert capacity() == 4 * MIB
    remove()
    eventually(lambda: capacity() is None)
    assert not list(store_dir.iterdir())
    SharedCache("app", max_bytes="2MiB")
    assert capacity() == 2 * MIB


def test_a_server_moves_with_the_others_when_its_stores_file_is_deleted(serve):
    server = serve("--name", "app", "--max-bytes", "4MiB")
    for number in range(2):
        server.redis()("SET", "old", "v")
        delete_the_file()
        eventually(lambda: server.log.count("a new one takes its place") > number)  # noqa: B023
        eventually(store_path("app").exists)
        with SharedCache("app") as cache:
            assert (cache.add("lock", number), cache.max_bytes) == (True, 4 * 1024**2)
        assert server.redis()("MGET", "old", "lock") == [None, b"%d" % number]
    assert "(deleted)" not in Path(f"/proc/{server.process.pid}/maps").read_text()
    server.process.terminate()
    assert server.process.wait(20) == 0


IN_A_FULL_FOLDER = """
import os, threading, time, hotset
cache, has_begun = hotset.SharedCache("app", max_bytes="6MiB"), threading.Event()
cache["old"] = 1
if not (idle_worker := os.fork()):
    time.sleep(20)
load = lambda: has_begun.set() or time.sleep(20)
threading.Thread(target=cache.get_or_load, args=["slow", load], daemon=True).start()
has_begun.wait()
try:
    os.unlink(cache._path)
    while "old" in cache:
        pass
finally:
    os.kill(idle_worker, 9)
"""


def test_the_new_store_gets_the_room_of_the_old_one(in_small_folder):
    in_small_folder(IN_A_FULL_FOLDER)
