"""The limits of stores and caches. Each attempt runs in a process of its own, under a cap."""

import mmap
import os
import tempfile
from contextlib import contextmanager
from functools import partial

import pytest

from hotset import Cache, HotsetError, RemoteCache, SharedCache
from hotset.engine.store.anonymous import create_store
from hotset.engine.store.database import Database
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from tests.reliability.bounds import Bound, each_of
from tests.reliability.caps import GIB, KIB, MIB, Refused, cap, in_capped_process
from tests.support.servers import resident_bytes
from tests.support.stores import value_of

pytestmark = pytest.mark.usefixtures("store_dir")

HUGE = 10**30


@contextmanager
def refusals():
    try:
        yield
    except (ValueError, HotsetError) as error:
        raise Refused(f"{type(error).__name__}: {error}") from None


@refusals()
def new_store(setting, value):
    cache = SharedCache(**{"name": "new", "max_bytes": "4MiB", setting: value})
    cache["k"] = "v"
    assert (cache["k"], getattr(cache, setting)) == ("v", value)
    cache.destroy()


def store_name(length):
    new_store("name", "n" * length)


@refusals()
def shared_value(size):
    cache = SharedCache("app")
    cache["big"] = bytes(size)
    assert len(cache.pop("big")) == size


@refusals()
def shared_key(size):
    cache = SharedCache("app")
    cache[bytes(size)] = "v"
    assert cache.pop(bytes(size)) == "v"


@refusals()
def shared_integer(total):
    cache = SharedCache("app")
    cache["n"] = first = 1 if total > 0 else -1
    assert cache.incr("n", total - first) == total


@refusals()
def local_value(size):
    cache = Cache(max_bytes=MIB, sizeof=int)
    cache["k"] = size
    assert cache.stats().size_bytes == size


BOUNDS = [
    Bound(
        "store-size",
        partial(new_store, "max_bytes"),
        [64 * KIB],
        [64 * KIB - 1, 256 * GIB + 1, HUGE],
        "from 64 KiB to 256 GiB",
    ),
    Bound("shards", partial(new_store, "shards"), [1, 64], [0, 65, HUGE], "shards.* (1|64)"),
    Bound(
        "entries",
        partial(new_store, "max_entries"),
        [1, 2**32 - 1],
        [0, 2**32, HUGE],
        "max_entries.* (1|4294967295)",
    ),
    Bound("name", store_name, [1, 128], [0, 129, 100_000], "up to 128 letters"),
    Bound("shared-value", shared_value, [3 * MIB + MIB // 2], [4 * MIB, 200 * MIB], "TooLarge"),
    Bound("shared-key", shared_key, [3 * MIB], [4 * MIB, 100 * MIB], "TooLarge"),
    Bound(
        "shared-integers",
        shared_integer,
        [2**63 - 1, -(2**63)],
        [2**63, -(2**63) - 1, HUGE],
        "CounterOverflow",
    ),
    Bound("local-value", local_value, [MIB], [MIB + 1, HUGE], "TooLarge"),
]


@each_of(BOUNDS)
def test_a_limit_admits_what_is_within_it_and_nothing_else(bound, store_dir):
    def is_intact():
        return cache["k"] == "old" and len(list(store_dir.iterdir())) == 1

    with SharedCache("app", max_bytes="4MiB") as cache:
        cache["k"] = "old"
        bound.check(partial(in_capped_process, bound.attempt), is_intact)


@pytest.mark.parametrize("kind", [Cache, SharedCache, RemoteCache])
def test_a_ttl_of_any_length_is_kept_or_means_never(kind, server):
    location = {SharedCache: "app", RemoteCache: f"redis://{server.address}"}.get(kind)
    with kind(location) as cache:
        cache.set("k", "v", ttl=(century := 100 * 365 * 86_400))
        assert century - 60 < cache.ttl("k") <= century + 1
        for ttl in HUGE, 10**400, float("inf"):
            cache.set("k", "v", ttl=ttl)
            assert cache.ttl("k") is None
        cache.set("k", "v", ttl=-(10**400))
        assert "k" not in cache


@pytest.mark.parametrize("limit", ["max_entries", "max_bytes"])
@pytest.mark.parametrize("policy", ["lru", "tinylfu"])
def test_a_caches_limit_reserves_nothing(limit, policy):
    def use(amount):
        cache = Cache(**{limit: amount}, policy=policy)
        cache.update(dict.fromkeys(range(1000), "v"))
        assert len(cache) == 1000

    for amount in 2**31, 2**62, HUGE:
        in_capped_process(use, amount, memory=64 * MIB)


def test_48_loads_are_disturbed_by_no_other_key():
    def load_from(number):
        if number == 48:
            return cache.update({f"other{each}": "v" for each in range(5000)})
        return cache.get_or_load(str(number), partial(load_from, number + 1))

    with SharedCache("app", max_bytes="4MiB", shards=1) as cache:
        load_from(0)
        assert all(str(number) in cache for number in range(48))


def test_a_store_that_the_process_may_not_map_is_refused():
    with pytest.raises(Refused, match=r"cannot map 256 GiB.*Lower max_bytes"):
        in_capped_process(refusals()(create_store), Header.new(256 * GIB))


@pytest.mark.soak
def test_the_largest_store_touches_only_what_it_fills(store_dir):
    """A sparse file stands in for memory, of which few kernels would promise so much."""

    def fill():
        header, before = Header.new(256 * GIB), resident_bytes(os.getpid())
        with tempfile.TemporaryFile(dir=store_dir) as file:
            file.truncate(header.geometry.size)
            store = Store(mmap.mmap(file.fileno(), header.geometry.size), header)
        store.format()
        db = Database(store)
        for number in range(100_000):
            db.set(b"%d" % number, b"%100d" % number)
        assert all(value_of(db, b"%d" % n) == b"%100d" % n for n in range(100_000))
        assert resident_bytes(os.getpid()) - before < 128 * MIB  # half is a byte for each page

    in_capped_process(fill)


@pytest.mark.soak
def test_a_remote_cache_takes_values_of_512_mib_and_no_more(serve):
    server = serve("--max-bytes", "1GiB")
    cap(server.process.pid, 3 * GIB)

    @refusals()
    def store(size):
        with RemoteCache(f"redis://{server.address}", timeout=30) as cache:
            cache["k"] = b"v" * size
            assert len(cache["k"]) == size

    in_capped_process(store, 512 * MIB, memory=4 * GIB)
    with pytest.raises(Refused, match=r"ValueTooLarge.* 512 MiB"):
        in_capped_process(store, GIB, memory=4 * GIB)
    assert server.redis()("EXISTS", "k") == 0
