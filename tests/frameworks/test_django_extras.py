"""What django-redis's users call, loading, memoizing and the system checks."""

import asyncio
import datetime
import gzip
import json
import pickle
import subprocess
import sys
import threading
import time
import uuid
import zlib
from concurrent.futures import ThreadPoolExecutor

import django_redis.cache
import pytest
from django.conf import settings
from django.core.cache.backends.locmem import LocMemCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.connection import ConnectionProxy

from hotset import CacheUnavailable, SharedCache, SignedPickle, cached
from hotset.django import HotsetCache
from tests.support.servers import free_port

SIGNED = {"SERIALIZER": SignedPickle("a secret")}


@pytest.fixture
def url(valkey):
    return f"redis://{valkey.address}/3"


@pytest.fixture(params=["store", "server"])
def new_backend(request, store_dir):
    location = "site" if request.param == "store" else request.getfixturevalue("url")
    options = {} if request.param == "store" else SIGNED | {"PREFIX": uuid.uuid4().hex}
    return lambda **params: HotsetCache(location, {"OPTIONS": options} | params)


@pytest.fixture
def theirs(url):
    if not settings.configured:
        settings.configure()
    backend = django_redis.cache.RedisCache(url, {"KEY_PREFIX": "p[1]"})
    backend.clear()
    return backend


def conversation(cache):
    in_a_day = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=1)
    cache.set_many({"user:1": 1, "user:22": 2, "page:1": 3, "a*b": 4, "é": 5}, 500)
    cache.set("user:3", 1, None, version=2)
    return [
        [cache.set("n", 1, 100, nx=True), cache.set("n", 2, nx=True), cache.get("n")],
        [cache.ttl("absent"), cache.pttl("absent"), cache.ttl("user:3", version=2)],
        [round(cache.ttl("n"), -2), round(cache.pttl("n"), -5)],
        [cache.expire("n", 1000), cache.expire("absent", 5), round(cache.ttl("n"), -2)],
        [cache.pexpire("n", 2_000_000), round(cache.ttl("n"), -2)],
        [cache.expire("n", datetime.timedelta(hours=1)), round(cache.ttl("n"), -2)],
        [cache.expire_at("n", in_a_day), round(cache.ttl("n"), -2)],
        [cache.pexpire_at("n", int(time.time() + 700) * 1000), round(cache.ttl("n"), -2)],
        [cache.persist("n"), cache.persist("n"), cache.persist("absent"), cache.ttl("n")],
        [cache.expire("n", 0), cache.get("n")],
        [sorted(cache.keys(each)) for each in ("*", "user:?", "*:[0-1]", r"a\*b", "é", "x*")],
        [list(cache.iter_keys("user:*", itersize=5, version=2))],
        [cache.delete_pattern("*:1"), cache.delete_pattern("user:*"), cache.delete_pattern("x")],
        [cache.delete_pattern("*", prefix="other"), sorted(cache.keys("*"))],
        [cache.delete_pattern("*", version=2, itersize=100)],
    ]


def test_the_extra_calls_give_what_django_redis_gives(new_backend, theirs):
    assert conversation(new_backend(KEY_PREFIX="p[1]")) == conversation(theirs)


def test_the_extra_calls_have_async_forms(new_backend):
    async def main(cache):
        assert await cache.aset("k", 1, None, nx=True)
        assert (await cache.attl("k"), await cache.aexpire("k", 500)) == (None, True)
        assert (await cache.apttl("k") > 400_000, await cache.apersist("k")) == (True, True)
        assert (await cache.akeys("*"), await cache.adelete_pattern("k")) == (["k"], 1)

    asyncio.run(main(new_backend()))


@pytest.mark.parametrize("compress", [bytes, zlib.compress, gzip.compress])
def test_what_django_redis_left_is_a_miss_and_the_same_bytes_can_still_be_stored(
    url, theirs, compress
):
    cache = HotsetCache(url, {"KEY_PREFIX": "p[1]", "OPTIONS": SIGNED})
    theirs.set_many({"session": {"user": 7}, "count": 5})
    data = compress(pickle.dumps(list(range(999))))
    theirs.client.get_client().set("p[1]:1:page", data)
    for _ in range(2):  # the second time from the near cache
        assert (cache.get("session"), cache.get("page")) == (None, None)
        assert cache.get_many(["session", "page", "count"]) == {"count": 5}
    assert ("page" in cache, cache.ttl("page")) == (False, 0)
    assert (cache.add("page", 1), cache.add("page", 2), cache.get("page")) == (True, False, 1)
    assert (cache.get_or_set("session", dict), cache.get("session")) == ({}, {})
    cache.set("page", data)
    assert cache.get("page") == cache.get("page") == data


def test_get_or_set_loads_once_and_gives_each_caller_its_own_copy(new_backend):
    calls, barrier = [], threading.Barrier(6)

    def load():
        calls.append(time.sleep(0.1))
        return ["page"]

    def ask(_):
        barrier.wait()
        return new_backend().get_or_set("k", load, 500)

    with ThreadPoolExecutor(6) as pool:
        pages = list(pool.map(ask, range(6)))
    assert (pages, len(calls), len(set(map(id, pages)))) == ([["page"]] * 6, 1, 6)
    assert 400 < new_backend().ttl("k") <= 500


def test_get_or_set_keeps_djangos_rules(new_backend):
    cache = new_backend()
    assert (cache.get_or_set("none", lambda: None), cache.get("none", 1)) == (None, None)
    assert (cache.get_or_set("gone", lambda: 1, 0), cache.get("gone")) == (1, None)
    assert cache.get_or_set("raced", lambda: cache.set("raced", "first") or "second") == "first"
    assert (cache.get_or_set("plain", 1, version=2), cache.get("plain", version=2)) == (1, 1)


def test_get_or_set_never_waits_for_itself(new_backend):
    cache = new_backend()
    assert cache.get_or_set("nested", lambda: cache.get_or_set("nested", lambda: 1)) == 1

    async def main():
        return [
            await cache.aget_or_set("a", lambda: cache.get_or_set("a", lambda: 2)),
            await cache.aget_or_set(
                "b", lambda: asyncio.to_thread(cache.get_or_set, "b", lambda: 3)
            ),
            await cache.aget_or_set("c", lambda: cache.aget_or_set("c", lambda: 4)),
        ]

    assert asyncio.run(main()) == [2, 3, 4]


def test_get_or_set_goes_through_a_subclass_that_converts_values(store_dir):
    class Reversing(HotsetCache):
        def add(self, key, value, *arguments, **options):
            return super().add(key, value[::-1], *arguments, **options)

        def get(self, key, default=None, version=None):
            value = super().get(key, None, version)
            return default if value is None else value[::-1]

    cache = Reversing("site", {})
    assert cache.get_or_set("a", lambda: "abc") == "abc"
    assert asyncio.run(cache.aget_or_set("b", lambda: "abc")) == "abc"
    assert list(SharedCache("site").values()) == ["cba", "cba"]


def test_aget_or_set_awaits_one_load(new_backend):
    calls = []

    async def load():
        calls.append(await asyncio.sleep(0.01))
        return "page"

    async def main(cache):
        return await asyncio.gather(*(cache.aget_or_set("k", load) for _ in range(5)))

    assert (asyncio.run(main(new_backend())), len(calls)) == (["page"] * 5, 1)


def test_an_outage_raises_unless_exceptions_are_ignored(caplog):
    url = f"redis://127.0.0.1:{free_port()}"
    with pytest.raises(CacheUnavailable):
        HotsetCache(url, {"OPTIONS": SIGNED}).get_or_set("k", pytest.fail)
    cache = HotsetCache(url, {"OPTIONS": SIGNED | {"IGNORE_EXCEPTIONS": True}})
    assert (cache.get("k", 1), cache.get_many(["k"]), cache.keys("*")) == (1, {}, [])
    assert (cache.set("k", 1), cache.set_many({"k": 1}), cache.incr("k")) == (None, ["k"], None)
    assert not any([cache.add("k", 1), cache.touch("k"), cache.delete("k"), "k" in cache])
    assert not any(
        [cache.ttl("k"), cache.delete_pattern("*"), cache.delete_many("k"), cache.clear()]
    )
    assert (cache.get_or_set("k", lambda: 2), cache.get_or_set("k", 3)) == (2, 3)
    assert asyncio.run(cache.aget_or_set("k", lambda: 4)) == 4
    assert caplog.text.count("going on without the cache") == 1


def test_cached_takes_a_django_cache_with_its_timeout_prefix_and_version(new_backend):
    calls = []

    def memoized(**params):
        proxy = ConnectionProxy({"default": new_backend(**params)}, "default")
        return cached(proxy, version=1)(double)

    def count(function):
        before = function.stats().misses
        assert function(2) == 4
        calls.append(function.stats().misses - before)

    for params in {}, {}, {"KEY_PREFIX": "other"}, {"VERSION": 2}:
        count(memoized(TIMEOUT=500, **params))
    results = memoized().cache
    assert (calls, {round(results.ttl(key), -2) for key in results}) == ([1, 0, 1, 1], {500})
    new_backend().clear()
    count(memoized())
    assert calls[-1] == 1


def double(number):
    return 2 * number


def test_cached_refuses_another_backend():
    with pytest.raises(TypeError, match="only if its BACKEND is"):
        cached(LocMemCache("tests", {}))


@pytest.mark.parametrize(
    ("location", "options", "cause"),
    [
        ("site", {"MAX_BYTES": "lots"}, "lots"),
        ("site", {"MAX_BYTES": 100}, "must be from 64 KiB"),
        ("site", {"POLICY": "mru"}, "mru"),
        ("site", {"MAX_ENTRIES": "many"}, "max_entries"),
        ("/var/cache/site", {}, "cannot name a store"),
        ("memcached://127.0.0.1", {}, "redis://"),
        ("redis://127.0.0.1", {"TIMEOUT": -1}, "timeout"),
    ],
)
def test_a_bad_value_is_refused_before_any_store_is_made(store_dir, location, options, cause):
    with pytest.raises(ImproperlyConfigured, match=cause):
        HotsetCache(location, {"OPTIONS": options})
    assert not list(store_dir.iterdir())


CHECK = """
import json, sys, django
from django.conf import settings
from django.core.management import execute_from_command_line
settings.configure(SECRET_KEY="k", INSTALLED_APPS=["hotset.django"], **json.loads(sys.argv[1]))
execute_from_command_line(["manage.py", "check", "--deploy", "--tag", "caches"])
"""


def check(caches, **others):
    backends = {
        alias: {"BACKEND": "hotset.django.HotsetCache"} | each for alias, each in caches.items()
    }
    command = [sys.executable, "-c", CHECK, json.dumps({"CACHES": backends} | others)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_system_checks_report_doubtful_settings_and_make_no_store(store_dir):
    SharedCache("made", max_bytes="1MiB")
    good = {"default": {"LOCATION": "made"}, "other": {"LOCATION": "redis://127.0.0.1:1"}}
    assert "no issues" in check(good).stdout
    doubtful = {
        "default": {"LOCATION": "127.0.0.1:6379"},
        "huge": {"LOCATION": "made", "OPTIONS": {"MAX_BYTES": "256GiB"}},
        "twin": {"LOCATION": "made"},
    }
    report = check(doubtful, SESSION_ENGINE="django.contrib.sessions.backends.cache").stderr
    assert [report.count(f"hotset.W00{number}") for number in (1, 2, 3, 4)] == [1, 1, 1, 1]
    bad = check({"default": {"LOCATION": "site", "OPTIONS": {"POLICY": "mru"}}})
    assert (bad.returncode, "mru" in bad.stderr, len(list(store_dir.iterdir()))) == (1, True, 1)
