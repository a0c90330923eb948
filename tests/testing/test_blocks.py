"""`isolated`, `advance` and `disabled`, on every kind of cache."""

import asyncio
import gc
import os
import socket
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from flask import Flask
from flask_caching import Cache as FlaskCache

from hotset import Cache, CacheClosed, RemoteCache, SharedCache, cached
from hotset.testing import advance, disabled, isolated
from tests.support.servers import eventually


@pytest.fixture(params=["Cache", "SharedCache", "RemoteCache"])
def new_cache(request, store_dir):
    if request.param == "Cache":
        yield Cache
    elif request.param == "SharedCache":
        yield lambda: SharedCache("real", max_bytes="1MiB")
    else:
        url, made = f"redis://{request.getfixturevalue('server').address}", []
        yield lambda: made.append(RemoteCache(url)) or made[-1]
        for cache in made:
            cache.close()


@pytest.fixture
def cache(new_cache):
    return new_cache()


class Source:
    def __init__(self):
        self.calls, self.error = 0, None

    def read(self):
        self.calls += 1
        if self.error:
            raise self.error
        return self.calls


def memoized(cache, **options):
    source = Source()
    return source, cached(cache, version=1, **options)(lambda: source.read())


def test_cache_starts_empty_and_is_as_it_was_afterwards(cache, caplog):
    cache.set("kept", 1, ttl=100)
    assert cache["kept"] == 1
    with isolated():
        assert (list(cache), cache.stats().hits) == ([], 0)
        cache.set_many({"kept": 2, "new": 3}, ttl=5)
        assert cache.get("kept") == 2
        advance(1000)
        cache.clear()
        cache.close()
    assert (dict(cache.items()), cache.stats().hits) == ({"kept": 1}, 1)
    assert 50 < cache.ttl("kept") <= 100
    assert caplog.text == ""


def test_cache_keeps_its_limits_and_its_order_of_eviction():
    removed = []
    cache = Cache(2, on_remove=lambda key, _, reason: removed.append((key, reason)), curve=True)
    cache.update(a=1, b=2)
    cache.get("a")
    with isolated():
        cache.update(x=1, y=2)
        cache.set("z", 3, ttl=10)
        advance(10)
    cache["c"] = 3
    assert removed == [("x", "evicted"), ("z", "expired"), ("b", "evicted")]


def test_each_nested_block_has_its_own_entries_and_time(cache):
    with isolated():
        cache.set("k", "outer", ttl=100)
        advance(40)
        with isolated():
            assert cache.add("k", "inner", ttl=100)
            advance(90)
            assert cache["k"] == "inner"
        assert cache["k"] == "outer"
        advance(60)
        assert "k" not in cache


def test_cache_made_in_a_block_serves_later_blocks_and_then_real_use(new_cache, store_dir):
    with isolated():
        with isolated():
            cache = new_cache()
            source, function = memoized(cache)
            cache["k"] = function()
        assert (cache.get("k"), function(), function()) == (None, 2, 2)
    with isolated():
        assert function() == 3
    assert list(store_dir.iterdir()) == []
    assert (len(cache), function(), function(), source.calls) == (0, 4, 4, 4)
    cache["k"] = "real"
    assert isinstance(cache, Cache) or new_cache()["k"] == "real"


@pytest.mark.parametrize("new_cache", ["SharedCache", "RemoteCache"], indirect=True)
def test_handles_on_one_name_share_entries_and_time_but_not_results(new_cache, cache):
    _, earlier = memoized(cache)
    with isolated():
        advance(1000)
        cache.set("k", 1, ttl=100)
        later = new_cache()
        assert 50 < later.ttl("k") <= 100
        source, function = memoized(later)
        assert (earlier(), function(), source.calls) == (1, 1, 1)
        advance(100)
        assert "k" not in later


def test_memoized_function_gets_its_results_and_figures_back(cache):
    _, function = memoized(cache)
    assert (function(), function()) == (1, 1)
    before = function.stats()
    with isolated():
        assert function.stats().hits == function.cache_info().currsize == 0
        assert (function(), function(), function.invalidate(), function()) == (2, 2, True, 3)
        function.cache_clear()
    assert (function.stats(), function()) == (before, 1)


def test_advance_makes_a_result_stale_and_then_ends_it(cache):
    source, function = memoized(cache, ttl="5m", stale_if_error="1h")
    with isolated():
        function()
        advance("4m")
        assert (function(), source.calls) == (1, 1)
        source.error = OSError("down")
        advance("1m")
        assert (function(), source.calls) == (1, 2)
        advance("1h")
        with pytest.raises(OSError, match="down"):
            function()


def test_advance_refuses_real_caches_and_impossible_times():
    with pytest.raises(RuntimeError, match="inside isolated"):
        advance(1)
    with isolated():
        for duration in -1, None, 1e12:
            with pytest.raises(ValueError, match="only go forward"):
                advance(duration)


def test_threads_and_tasks_share_the_block_and_one_load(cache):
    calls = []

    @cached(cache, ttl=60, version=1)
    async def fetch():
        calls.append(1)
        await asyncio.sleep(0.01)
        return len(calls)

    async def test():
        with isolated():
            assert await asyncio.gather(*(fetch() for _ in range(5))) == [1] * 5
            advance(60)
            assert await fetch() == 2
            await asyncio.gather(*(asyncio.to_thread(cache.incr, "n") for _ in range(50)))
            assert cache["n"] == 50

    asyncio.run(test())
    assert len(cache) == 0


def test_load_that_outlasts_a_block_stores_nothing(cache):
    started, may_end = threading.Event(), threading.Event()

    def loader():
        started.set()
        may_end.wait()
        return "a test's"

    with ThreadPoolExecutor(1) as pool:
        with isolated():
            result = pool.submit(cache.get_or_load, "k", loader)
            started.wait()
        may_end.set()
        assert result.result() == "a test's"
    assert cache.get_or_load("k", lambda: "real") == "real"


def test_blocks_come_and_go_under_a_busy_thread(cache):
    cache["kept"], is_over = 1, threading.Event()

    def work():
        while not is_over.is_set():
            cache.set("k", 1, ttl=60)
            cache.delete("loaded")
            assert cache.get_or_load("loaded", int) == 0

    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(work)
        try:
            for _ in range(30):
                with isolated():
                    advance(60)
                    assert "kept" not in cache
        finally:
            is_over.set()
        worker.result()
    assert cache["kept"] == 1


def test_blocks_may_end_in_any_order(cache):
    cache["k"] = "real"
    first, second = isolated(), isolated()
    first.__enter__()
    second.__enter__()
    cache["k"] = "second"
    first.__exit__(None, None, None)
    seen = cache["k"]
    second.__exit__(None, None, None)
    assert (seen, cache["k"]) == ("second", "real")


def test_block_keeps_no_cache_or_function_alive(store_dir):
    with isolated():
        made = [Cache(), SharedCache("new"), RemoteCache("redis://127.0.0.1:1"), cached(abs)]
        references = [weakref.ref(each) for each in made]
        del made
        eventually(lambda: gc.collect() >= 0 and not any(each() is not None for each in references))


# Stores


def test_store_may_be_resized_and_destroyed_in_a_block(store_dir):
    (cache := SharedCache("real", max_bytes="1MiB"))["k"] = 1
    with isolated():
        cache.resize("2MiB")
        cache.destroy()
        with pytest.raises(CacheClosed):
            cache.get("k")
    assert (cache["k"], cache.max_bytes) == (1, 2**20)


def test_child_process_shares_the_stores_and_none_is_left(store_dir):
    with isolated():
        folder = Path(os.environ["HOTSET_STORE_DIR"])
        code = "import hotset; hotset.SharedCache('new')['k'] = 1"
        subprocess.run([sys.executable, "-c", code], check=True)
        with mock.patch.dict(os.environ, HOTSET_STORE_DIR=str(store_dir)):
            assert SharedCache("new")["k"] == 1
    assert (folder.exists(), list(store_dir.iterdir())) == (False, [])
    assert os.environ["HOTSET_STORE_DIR"] == str(store_dir)


@pytest.mark.parametrize("location", ["site", "redis://127.0.0.1:1"])
def test_flask_backend_is_isolated(location, store_dir):
    config = {"CACHE_TYPE": "hotset.flask.HotsetCache", "CACHE_HOTSET_LOCATION": location}
    backend = FlaskCache(Flask("test"), config=config).cache
    for _ in range(2):
        with isolated():
            assert backend.inc("n") == 1
            assert FlaskCache(Flask("test"), config=config).cache.inc("n") == 2
            advance(300)
            assert not backend.has("n")


# Servers


def test_remote_cache_connects_to_nothing_even_after_a_fork():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        cache = RemoteCache(f"redis://127.0.0.1:{listener.getsockname()[1]}")
        with isolated():
            cache["k"] = memoized(cache)[1]()
            assert asyncio.run(cache.aget("k")) == 1
            if (child := os.fork()) == 0:
                try:
                    os._exit(cache.incr("k"))
                finally:
                    os._exit(1)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_value_that_a_server_could_not_hold_is_refused():
    with isolated(), pytest.raises(TypeError, match="serializer"):
        RemoteCache("redis://127.0.0.1:1")["k"] = Source()


def test_near_cache_hears_of_a_write_during_a_block(server, redis):
    with RemoteCache(f"redis://{server.address}") as cache:
        cache["k"] = b"old"
        assert cache["k"] == b"old"
        near = cache._near
        with isolated():
            redis("SET", "k", "new")
            eventually(lambda: near.get_current(b"k") is None)
        assert cache["k"] == b"new"


# Disabling


def test_disabled_function_reads_stores_and_counts_nothing(cache):
    _, function = memoized(cache)
    function()
    with disabled():
        with disabled():
            assert function() == 2
            _, later = memoized(cache)
        with isolated():
            assert (function(), function()) == (3, 4)
        assert (later(), later()) == (1, 2)
    assert (function(), later(), later(), function.stats().misses) == (1, 3, 3, 1)


def test_disabled_covers_every_kind_of_function():
    class Thing:
        @cached
        def method(self, a, *, b):
            return [self, a, b]

        @cached
        @classmethod
        def make(cls):
            return [cls]

        @cached
        async def fetch(self):
            return []

    thing = Thing()
    with disabled():
        assert thing.method(1, b=threading.Lock)[:2] == [thing, 1]
        assert thing.method(1, b=2) is not thing.method(1, b=2)
        assert Thing.make() == [Thing]
        assert Thing.make() is not Thing.make()
        assert asyncio.run(thing.fetch()) is not asyncio.run(thing.fetch())
    assert asyncio.run(thing.fetch()) is asyncio.run(thing.fetch())


@pytest.mark.parametrize(("value", "is_memoized"), [("1", False), ("0", True), ("", True)])
def test_variable_disables_memoizing(value, is_memoized, monkeypatch):
    monkeypatch.setenv("HOTSET_DISABLE", value)
    function = cached(lambda: [value])
    with disabled():
        function()
    assert (function() is function()) == is_memoized


def test_load_that_outlasts_a_block_does_not_keep_its_record_on_the_real_server(caplog):
    has_begun, may_end = threading.Event(), threading.Event()
    with isolated():
        cache = RemoteCache("redis://127.0.0.1:1")
        function = cached(cache, version=1)(lambda: has_begun.set() or may_end.wait(20))
        (thread := threading.Thread(target=function)).start()
        assert has_begun.wait(20)
    may_end.wait(0.5)  # for several sweeps
    messages = caplog.messages
    may_end.set()
    thread.join()
    assert messages == []
