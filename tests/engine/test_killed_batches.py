"""A process that is killed in a call on many keys costs one shard, and the keys that it wrote."""

import random
import time

import pytest

from hotset import SharedCache
from hotset.engine.store.audit import audit
from tests.support.servers import eventually
from tests.support.workers import workers

pytestmark = pytest.mark.usefixtures("store_dir")

SHARDS = 16
BYSTANDERS = {f"bystander{n}": n for n in range(8000)}
BATCH = [f"batch{n}" for n in range(4000)]


def set_many(cache, _snapshot):
    cache.set_many(dict.fromkeys(BATCH, random.getrandbits(40)))


def delete_many(cache, snapshot):
    set_many(cache, snapshot)
    cache.delete_many(BATCH)


def get_many(cache, _snapshot):
    cache.get_many(BYSTANDERS)


def load(cache, snapshot):
    cache.load(snapshot)


@pytest.mark.parametrize("call", [set_many, delete_many, get_many, load])
def test_a_kill_in_a_batch_spares_the_other_shards(call, tmp_path):
    cache = SharedCache("app", max_bytes="8MiB", shards=SHARDS, policy="tinylfu")
    store, snapshot = cache._store, tmp_path / "snapshot"
    set_many(cache, None)
    cache.save(snapshot)

    def work():
        cache["began"] = True
        while True:
            call(cache, snapshot)

    for _ in range(15):
        cache.clear()
        cache.set_many(BYSTANDERS)
        recoveries = store.statistics().recoveries
        with workers(work, ()):
            eventually(lambda: "began" in cache, pause=0.001)
            time.sleep(random.uniform(0, 0.01))
        assert len(set(cache.get_many(BATCH).values())) <= 1, "half of a batch"
        assert len(cache.get_many(BYSTANDERS)) > len(BYSTANDERS) * (1 - 1.5 / SHARDS)
        assert store.statistics().recoveries - recoveries <= 1
    cache.close()
    audit(store)
