"""The record that lists the versions of a function, in every cache that processes share."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis

from hotset import Cache, CacheUnavailable, RemoteCache, cached
from hotset.caches.memoize.versions import MOST_VERSIONS, Record, Versions
from tests import fixtures
from tests.caches.conftest import CROSS_PROCESS_KINDS
from tests.support.servers import eventually, running_valkey

FAMILY = "shop.price:0123456789abcdef"
FIXTURE = Path(fixtures.__file__).with_name("versions-1.record")

on_every_kind = pytest.mark.parametrize("kind", CROSS_PROCESS_KINDS)
in_a_store = pytest.mark.parametrize("kind", ["SharedCache"])


def worker(cache, lifetime=None):
    return Versions(cache, FAMILY, lifetime)


def overwrite_record(cache, stored):
    old = cache._read_record(FAMILY)
    assert cache._swap_record(FAMILY, old and old[0], stored, None)


@on_every_kind
def test_workers_of_one_version_agree_and_versions_differ(cache):
    old, new = worker(cache).register("old"), worker(cache).register("new")
    assert old.prefix != new.prefix
    assert new.prefix.startswith(FAMILY)
    assert new.prefixes == (new.prefix, old.prefix)
    assert worker(cache).register("old") == (old.prefix, new.secret, (old.prefix, new.prefix))


@on_every_kind
def test_registration_is_the_same_object_until_the_record_changes(cache):
    versions = worker(cache)
    first = versions.register("old")
    assert versions.register("old") is first
    new = worker(cache).register("new")
    assert versions.register("old").prefixes == (first.prefix, new.prefix)


@on_every_kind
def test_versions_that_start_at_once_are_all_listed_once(cache):
    barrier = threading.Barrier(12)

    def start(number):
        barrier.wait()
        return worker(cache).register(f"version {number % 4}")

    with ThreadPoolExecutor(12) as pool:
        registrations = list(pool.map(start, range(12)))
    assert len({each.secret for each in registrations}) == 1
    listed = worker(cache).register("version 0").prefixes
    assert sorted(listed) == sorted({each.prefix for each in registrations})
    assert len(listed) == 4


@on_every_kind
def test_a_swap_fails_unless_the_record_is_as_expected(cache):
    assert not cache._swap_record("name", b"", b"first", None)
    assert cache._swap_record("name", None, b"first", None)
    assert not cache._swap_record("name", None, b"second", None)
    assert not cache._swap_record("name", b"other", b"second", None)
    assert cache._read_record("name") == (b"first", None)


@on_every_kind
def test_record_is_no_entry_and_counts_no_hit(cache):
    versions = worker(cache)
    versions.register("code")
    versions.register("code")
    stats = cache.stats()
    assert (len(cache), list(cache.items()), stats.hits, stats.misses) == (0, [], 0, 0)


@on_every_kind
def test_a_dropped_version_never_gets_its_prefix_back(cache):
    versions = worker(cache)
    first = versions.register("first")
    for number in range(MOST_VERSIONS):
        listed = worker(cache).register(str(number)).prefixes
    assert len(listed) == MOST_VERSIONS
    assert first.prefix not in listed
    assert versions.register("first").prefix != first.prefix


@in_a_store
def test_a_version_that_is_crowded_out_again_and_again_warns_once(cache, caplog):
    workers = {str(number): worker(cache) for number in range(MOST_VERSIONS + 1)}
    for _ in range(5):
        for code, versions in workers.items():
            versions.register(code)
    assert caplog.text.count("shop.price() keeps losing its results") == len(workers)


@on_every_kind
@pytest.mark.parametrize("damaged", [b"", b"rubbish", b"HSV\x01short", b"HSV\x02" + bytes(40)])
def test_a_damaged_record_is_replaced_and_its_prefixes_are_still_invalidated(cache, damaged):
    versions = worker(cache)
    before = versions.register("code")
    overwrite_record(cache, damaged)
    after = versions.register("code")
    assert after.prefix != before.prefix
    assert (after.secret, after.prefixes) == (before.secret, (after.prefix, before.prefix))
    assert worker(cache).register("code") == after


@on_every_kind
def test_record_outlasts_the_results_and_then_expires(cache, clock):
    day = 86_400
    versions = worker(cache, lifetime=day)
    first = versions.register("code")
    for _ in range(4):
        clock.advance(day)
        assert versions.register("code") is first
    clock.advance(3 * day)
    assert cache._read_record(FAMILY) is None


@on_every_kind
def test_a_short_lived_version_does_not_shorten_the_record(cache):
    worker(cache, lifetime=None).register("old")
    worker(cache, lifetime=1).register("new")
    assert cache._read_record(FAMILY)[1] is None


@in_a_store
@pytest.mark.parametrize("shards", [1, 4])
def test_a_record_in_use_outlasts_a_flood_of_misses(new_cache, policy, shards):
    cache = new_cache(max_entries=200, policy=policy, shards=shards)
    versions = worker(cache)
    first = versions.register("code")
    for number in range(5000):
        assert versions.register("code") is first
        cache.get(str(number))
        cache.set(str(number), number)


@in_a_store
def test_a_snapshot_carries_the_record(new_cache, tmp_path):
    saved, restored = new_cache(), new_cache()
    registration = worker(saved).register("code")
    saved.save(tmp_path / "snapshot")
    restored.load(tmp_path / "snapshot")
    assert worker(restored).register("code") == registration


@in_a_store
def test_a_record_of_format_1_is_read(cache):
    overwrite_record(cache, FIXTURE.read_bytes())
    prefixes = f"{FAMILY}:{b'oldtoken'.hex()}:", f"{FAMILY}:{b'newtoken'.hex()}:"
    assert worker(cache).register("old") == (prefixes[0], b"a 16-byte secret", prefixes)
    assert Record.decode(FIXTURE.read_bytes()).encode() == FIXTURE.read_bytes()


@pytest.mark.parametrize("kind", ["RemoteCache-Valkey"])
def test_clear_removes_the_record_from_the_server(cache):
    worker(cache).register("code")
    cache.clear()
    assert cache._read_record(FAMILY) is None


def test_an_unreachable_server_gives_a_private_prefix_unless_strict(tmp_path):
    with RemoteCache(f"unix://{tmp_path}/none") as cache:
        versions = worker(cache)
        private = versions.register("code")
        assert versions.register("code") is private
        assert worker(cache).register("code").prefix != private.prefix
        with pytest.raises(CacheUnavailable):
            versions.register("code", strict=True)


def test_a_server_that_refuses_writes_still_gives_the_prefixes_to_invalidate(valkey_binary):
    with (
        running_valkey(valkey_binary) as server,
        RemoteCache(f"redis://{server.address}") as cache,
        redis.Redis.from_url(f"redis://{server.address}") as client,
    ):
        old, versions = worker(cache).register("old"), worker(cache)
        client.config_set("maxmemory", 1)
        private = versions.register("new", strict=True)
        assert (private.secret, private.prefixes[1:]) == (old.secret, (old.prefix,))
        assert versions.register("new") is private
        client.config_set("maxmemory", 0)
        listed = versions.register("new")
        assert listed.prefix != private.prefix
        assert worker(cache).register("old").prefixes == (old.prefix, listed.prefix)


def test_record_outlasts_a_load_during_which_the_store_turns_over(new_shared_cache, monkeypatch):
    cache, reads = new_shared_cache(max_entries=100), []
    read_record = cache._read_record
    monkeypatch.setattr(cache, "_read_record", lambda name: (read_record(name), reads.append(1))[0])

    @cached(cache, version=1)
    def report():
        for batch in range(3):
            cache.set_many({f"{batch}:{number}": 1 for number in range(60)})
            reads.clear()
            eventually(lambda: len(reads) > 1)

    report(), report()
    assert report.stats().misses == 1


def test_invalidated_result_does_not_come_back_with_its_version():
    names = {"__name__": "notebook", "cached": cached, "cache": Cache(), "source": ["old"]}
    exec("@cached(cache)\ndef f(x): return source[0] * RATE", names)
    for others in 1, 100:
        names["source"][0] = "old"
        for names["RATE"] in range(1, 2 + others):
            names["f"](others)
        names["source"][0] = "new"
        names["f"].invalidate(others)
        names["RATE"] = 1
        assert names["f"](others) == "new"
