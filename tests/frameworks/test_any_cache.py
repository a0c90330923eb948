"""Both adapters work on a cache that has nothing but the contract."""

import asyncio

import pytest
from django.core.exceptions import ImproperlyConfigured
from flask import Flask
from flask_caching import Cache
from prometheus_client import CollectorRegistry

from hotset.caches.backends import KINDS_BY_SCHEME, CacheKind
from hotset.django import HotsetCache
from hotset.prometheus import CacheCollector
from tests.caches.clock import Clock
from tests.caches.minimal_cache import MinimalCache

LOCATION = "minimal://site"


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def minimal(monkeypatch, clock):
    with MinimalCache(clock=clock) as cache:
        kind = CacheKind(lambda _: cache, options=frozenset(), signs_pickles=False)
        monkeypatch.setitem(KINDS_BY_SCHEME, "minimal", kind)
        yield cache


def test_django_works_on_a_minimal_cache(minimal, clock):
    cache = HotsetCache(LOCATION, {"TIMEOUT": 100})
    cache.set("a", 1)
    assert (cache.add("a", 2), cache.add("b", 2, None), cache.incr("a", 4)) == (False, True, 5)
    assert (cache.set_many({"c": 3, "d": 4}), cache.touch("c", 500)) == ([], True)
    assert asyncio.run(cache.aget_many(["a", "b", "x"])) == {"a": 5, "b": 2}
    with pytest.raises(ValueError, match="'x' not found"):
        cache.incr("x")
    clock.advance(100)
    assert (cache.get("a"), cache.has_key("c"), cache.delete("c")) == (None, True, True)
    assert dict(minimal.items()) == {":1:b": 2}
    cache.delete_many(["b"])
    assert (cache.get_or_set("e", 5), list(minimal)) == (5, [":1:e"])
    cache.clear()
    assert not minimal
    with pytest.raises(ImproperlyConfigured, match="no option MAX_BYTES"):
        HotsetCache(LOCATION, {"OPTIONS": {"MAX_BYTES": 1}})


def test_flask_works_on_a_minimal_cache(minimal, clock):
    config = {"CACHE_TYPE": "hotset.flask.HotsetCache", "CACHE_HOTSET_LOCATION": LOCATION}
    config |= {"CACHE_KEY_PREFIX": "p:", "CACHE_DEFAULT_TIMEOUT": 100}
    cache = Cache(Flask("test"), config=config).cache
    minimal["another's"] = 1
    assert (cache.set("a", 1, 0), cache.add("a", 2), cache.add("b", 2, 0)) == (True, False, True)
    assert (cache.inc("n", 5), cache.dec("n"), cache.get_many("a", "x")) == (5, 4, [1, None])
    clock.advance(100)
    assert (cache.has("n"), cache.get("a"), cache.delete_many("a", "x")) == (False, 1, ["a", "x"])
    assert (cache.clear(), list(minimal)) == (True, ["another's"])


def test_prometheus_reports_a_minimal_cache(minimal):
    registry = CollectorRegistry()
    registry.register(CacheCollector({"minimal": minimal}))
    minimal.get("absent")
    assert registry.get_sample_value("hotset_misses_total", {"cache": "minimal"}) == 1
