"""The read that memoized functions use, which also tells whether a value is stale."""

import pickle
from types import SimpleNamespace

import pytest

from hotset.caches.loading import NOTHING


@pytest.mark.parametrize("shards", [1, 4])  # with the lock, and without it
@pytest.mark.parametrize("value", [None, "text", b"long" * 9999], ids=type)
def test_a_value_is_stale_in_its_last_seconds(new_shared_cache, clock, shards, value):
    cache = new_shared_cache(shards=shards)
    cache.set("k", value, ttl=10)
    cache.set("lasting", value)
    clock.advance(6.5)
    assert cache._fetch("k", 3) == (value, False)
    clock.advance(0.5)
    assert cache._fetch("k", 3) == (value, True)
    assert cache._fetch("k", 0) == cache._fetch("lasting", 3) == (value, False)
    clock.advance(3)
    assert cache._fetch("k", 3) == (NOTHING, False)
    assert (cache.stats().hits, cache.stats().misses) == (4, 1)


def test_a_value_is_decoded_once_and_is_a_miss_if_that_fails(new_shared_cache):
    decoded = []

    def loads(data):
        decoded.append(data)
        return 1 / pickle.loads(data)[0]

    cache = new_shared_cache(serializer=SimpleNamespace(dumps=pickle.dumps, loads=loads), ttl=10)
    cache.set_many({"good": (2,), "bad": (0,)})
    assert cache._fetch("good", 60) == (0.5, True)
    assert cache._fetch("bad", 60) == (NOTHING, False)
    assert len(decoded) == 2
