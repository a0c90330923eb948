"""Reads that take no lock."""

import random

import pytest

from hotset import SharedCache
from tests.support.stores import is_sealed, sealed
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")


def rewrite(seed):
    cache, chance = SharedCache("app"), random.Random(seed)
    while True:
        key = b"%d" % chance.randrange(50)
        cache[key] = sealed(key, chance.randbytes(1) * chance.choice([40, 41, 900]))
        cache.set_many({b"bulk%d" % n: b"v" * 40 for n in range(chance.randrange(2) * 400)})
        cache.delete_many(b"bulk%d" % n for n in range(chance.randrange(2) * 400))


def test_reads_without_the_lock_are_never_torn_and_never_miss(policy):
    cache, keys = (
        SharedCache("app", max_bytes="2MiB", shards=2, policy=policy),
        [b"%d" % n for n in range(50)],
    )
    cache.set_many({key: sealed(key, b"") for key in keys})
    with workers(rewrite, (1,)) as (writer,):
        assert all(is_sealed(key, cache[key]) for _ in range(10_000) for key in keys)
        assert writer.is_alive()
        assert cache.stats().hits == 500_000


def test_reads_without_the_lock_still_keep_a_key(cache):
    with SharedCache("lru", max_entries=4000, shards=4) as cache:
        hot = [f"hot{n}" for n in range(100)]
        cache.set_many(dict.fromkeys(hot, 1))
        for number in range(20_000):
            cache[str(number)] = 1
            if number % 2000 == 0:
                assert [cache.get(key) for key in hot] == [1] * 100
