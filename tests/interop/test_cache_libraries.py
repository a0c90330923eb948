"""Caching and rate-limiting libraries on their Redis and memcached backends, unchanged."""

import asyncio
import gc
from contextlib import closing

import aiocache
import cashews
import flask
import flask_caching
import limits
import pymemcache
import pytest
from aiocache.lock import OptimisticLock, OptimisticLockError, RedLock
from django.conf import settings
from django.utils.module_loading import import_string

from tests.support.servers import running_hotset

# These libraries leave their connections to the garbage collector, and call deprecated methods.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def own_server():
    """So that no other test meets the connections that these leave open."""
    with running_hotset("--memcached-port", 0) as server:
        yield server


@pytest.fixture
def server(own_server):
    own_server.redis()("FLUSHALL")
    yield own_server
    gc.collect()  # while its warnings are still ignored


@pytest.fixture
def url(server):
    return f"redis://127.0.0.1:{server.ports['redis']}/1"


@pytest.fixture
def address(server):
    return f"127.0.0.1:{server.ports['memcached']}"


def django_cache(backend, location):
    if not settings.configured:
        settings.configure()
    return import_string(backend)(location, {})


@pytest.mark.parametrize(
    "backend",
    [
        "django.core.cache.backends.redis.RedisCache",
        "django.core.cache.backends.memcached.PyMemcacheCache",
        "django_redis.cache.RedisCache",
    ],
)
def test_django(backend, url, address):
    with closing(django_cache(backend, address if "memcached" in backend else url)) as cache:
        cache.set("k", {"a": (1,)}, timeout=100 * 86_400)
        cache.set_many({"n": 1, "text": "é", "gone": 0})
        assert (cache.add("k", 1), cache.add("new", None, None)) == (False, True)
        assert (cache.incr("n", 5), cache.decr("n"), cache.touch("n", 50)) == (6, 5, True)
        assert (cache.delete("gone"), cache.touch("gone")) == (True, False)
        assert cache.get_many(["k", "n", "text", "gone"]) == {"k": {"a": (1,)}, "n": 5, "text": "é"}
        with pytest.raises(ValueError, match="not found"):
            cache.incr("gone")
        cache.clear()
        assert cache.get_or_set("k", 2) == 2


def test_django_redis_patterns_and_locks(url):
    cache = django_cache("django_redis.cache.RedisCache", url)
    cache.set_many({f"user:{n}": n for n in range(300)} | {"other": 1}, timeout=100)
    assert (cache.delete_pattern("user:*"), cache.keys("*")) == (300, ["other"])
    assert (cache.persist("other"), cache.ttl("other")) == (True, None)
    with cache.lock("job", timeout=60):
        assert not cache.lock("job").acquire(blocking=False)
    assert not cache.lock("job").locked()


def test_flask_caching(url):
    app, calls = flask.Flask(__name__), []
    cache = flask_caching.Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": url})

    @cache.memoize(60)
    def double(n):
        calls.append(n)
        return 2 * n

    with app.app_context():
        assert [double(1), double(1), cache.delete_memoized(double), double(1)] == [2, 2, None, 2]
        cache.set_many({"a": 1, "b": [2]})
        assert (cache.get_many("a", "b"), cache.add("a", 2), calls) == ([1, [2]], False, [1, 1])
        assert (cache.clear(), cache.has("a")) == (True, False)


@pytest.mark.parametrize("client_side", [False, True])
def test_cashews(url, redis, client_side):
    cache, calls = cashews.Cache(), []

    @cache(ttl="1m")
    @cache.locked(ttl="1m")
    async def double(n):
        calls.append(n)
        return 2 * n

    async def main():
        # Its client-side cache understands only RESP2's invalidations, with any server.
        cache.setup(url + "?protocol=2" * client_side, suppress=False, client_side=client_side)
        assert [await double(1), await double(1), calls] == [2, 2, [1]]
        assert [await cache.incr("n", expire=60), await cache.get_expire("n") > 0] == [1, True]
        async with cache.transaction():
            await cache.set_many({"a": 1, "b": "two"}, expire=60)
        assert await cache.get_many("a", "b") == (1, "two")
        redis("FLUSHALL")
        async with asyncio.timeout(20):
            while await cache.get("a") is not None:
                await asyncio.sleep(0.01)
        await cache.close()

    asyncio.run(main())


def test_aiocache(url):
    async def main():
        async with aiocache.Cache.from_url(url) as cache:
            await cache.multi_set([("a", 1), ("b", [2])], ttl=60)
            assert [await cache.multi_get(["a", "b"]), await cache.increment("a")] == [[1, [2]], 2]
            async with RedLock(cache, "job", lease=60):
                assert await cache.exists("job-lock")
            assert not await cache.exists("job-lock")
            async with OptimisticLock(cache, "a") as lock:
                assert await lock.cas(3)
                with pytest.raises(OptimisticLockError):
                    await lock.cas(4)

    asyncio.run(main())


@pytest.mark.parametrize("strategy", ["fixed-window", "sliding-window-counter"])
@pytest.mark.parametrize("protocol", ["redis", "memcached"])
def test_limits(url, address, protocol, strategy):
    storage = limits.storage.storage_from_string(
        url if protocol == "redis" else f"memcached://{address}"
    )
    limiter, rate = limits.strategies.STRATEGIES[strategy](storage), limits.parse("3/day")
    assert [limiter.hit(rate, "me") for _ in range(3)] == [True] * 3
    assert limiter.hit(rate, "me", cost=2) is False
    assert limiter.get_window_stats(rate, "you").remaining == 3
    limiter.clear(rate, "me")
    assert limiter.hit(rate, "me")


def test_pymemcache(address):
    with closing(pymemcache.Client(address)) as client:
        assert client.set_many({"a": "1", "b": "two"}) == []
        value, unique = client.gets("a")
        assert (value, client.cas("a", "5", unique), client.cas("a", "6", unique)) == (
            b"1",
            True,
            False,
        )
        assert (client.incr("a", 2), client.decr("a", 9), client.incr("absent", 1)) == (7, 0, None)
        client.append("b", ">")
        client.prepend("b", "<")
        assert (client.get("b"), client.get_many(["a", "x"])) == (b"<two>", {"a": b"0"})
        assert (client.stats()[b"curr_items"], client.version()) == (2, b"1.6.0")
        assert client.flush_all(noreply=False)
        assert client.replace("a", "1", noreply=False) is False
