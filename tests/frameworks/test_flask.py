from concurrent.futures import ThreadPoolExecutor
from uuid import UUID

import pytest
from cachelib import SimpleCache
from flask import Flask
from flask_caching import Cache

from hotset import SharedCache


@pytest.mark.parametrize("flags", [[], ["--preload"]])
def test_a_site_under_gunicorn(gunicorn, flags):
    with gunicorn("flask_site:app", *flags) as site:
        assert len(set(site.from_several_workers("/page"))) == 1
        (before,) = set(site.from_several_workers("/memoized/a"))
        site.get("/forget")
        assert before not in site.from_several_workers("/memoized/a")
        with ThreadPoolExecutor(6) as pool:
            counts = pool.map(lambda _: int(site.get("/count").body), range(60))
            assert sorted(counts) == list(range(1, 61))


@pytest.fixture
def store(store_dir):
    yield (store := SharedCache("site", max_bytes="1MiB"))
    store.destroy()


@pytest.fixture
def cache(store):
    config = {"CACHE_TYPE": "hotset.flask.HotsetCache", "CACHE_HOTSET_LOCATION": "site"}
    config |= {"CACHE_KEY_PREFIX": "p:", "CACHE_DEFAULT_TIMEOUT": 100}
    return Cache(Flask("test"), config=config | {"CACHE_OPTIONS": {"max_bytes": "1MiB"}}).cache


def test_zero_is_for_ever_and_none_is_the_default(cache, store):
    assert [cache.set("ever", 1, 0), cache.set("default", 1), cache.set("gone", 1, -1)] == [
        True
    ] * 3
    assert cache.dec("count") == -1
    assert {key: store.ttl(key) and 50 < store.ttl(key) <= 100 for key in store} == {
        "p:ever": None,
        "p:default": True,
        "p:count": True,
    }


def test_the_rest_of_the_interface(cache, store):
    store["another's"] = 1
    assert cache.set_many({"a": (1,), "b": None, "huge": b"v" * 2**21}) == ["a", "b"]
    assert (cache.add("a", 2), cache.has("b"), cache.get_many("a", "x")) == (
        False,
        True,
        [(1,), None],
    )
    assert (cache.clear(), list(store)) == (True, ["another's"])


def test_delete_many_counts_a_missing_key_as_deleted_as_cachelib_does(cache):
    for backend in cache, SimpleCache():
        backend.set_many({"a": 1, "b": 2})
        assert (backend.delete_many("x", "a"), backend.delete_many()) == (["x", "a"], [])
        assert backend.get_many("a", "b") == [None, 2]


@pytest.mark.parametrize("key", [7, 1.5, None, ("user", 7), b"raw", UUID(int=7)], ids=repr)
def test_a_key_that_is_not_text_stands_for_its_text(cache, store, key):
    assert (cache.add(key, 1), cache.inc(key), cache.dec(key, 5)) == (True, 2, -3)
    assert (cache.has(key), cache.get(key), cache.get_dict(key)) == (True, -3, {key: -3})
    assert list(store) == [f"p:{key}"]
    assert (cache.delete(key), cache.set_many({key: 1})) == (True, [key])
    assert (cache.delete_many(key), list(store)) == ([key], [])


def test_a_url_is_a_location_and_its_pickles_are_signed(server, redis):
    def backend(secret):
        (app := Flask("test")).secret_key = secret
        config = {"CACHE_TYPE": "hotset.flask.HotsetCache", "CACHE_KEY_PREFIX": "p:"}
        return Cache(app, config=config | {"CACHE_HOTSET_LOCATION": f"redis://{server.address}"})

    redis("SET", "another's", 1)
    first, second = backend("first"), backend("second")
    with first.cache._cache, second.cache._cache:
        first.set("k", range(3))
        assert (first.get("k"), second.get("k")) == (range(3), None)
        assert (first.clear(), redis("KEYS", "*")) == (True, [b"another's"])


def test_settings_that_are_meant_for_another_kind_of_cache(store_dir, caplog):
    config = {"CACHE_TYPE": "hotset.flask.HotsetCache"}
    Cache(Flask("test"), config=config | {"CACHE_REDIS_URL": "redis://localhost"})
    assert "set CACHE_HOTSET_LOCATION" in caplog.text
    config |= {"CACHE_HOTSET_LOCATION": "redis://localhost", "CACHE_OPTIONS": {"max_bytes": 2**20}}
    with pytest.raises(TypeError, match="max_bytes is only for a store"):
        Cache(Flask("test"), config=config)
