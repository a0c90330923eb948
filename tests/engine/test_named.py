import lzma
import multiprocessing
import os
import stat
import struct
import tempfile
import time
from pathlib import Path

import pytest

from hotset import SharedCache, StoreError
from hotset.engine.named.files import store_path
from hotset.engine.named.opening import open_store
from hotset.engine.store.audit import audit
from hotset.engine.store.database import Database
from hotset.engine.store.header import LAYOUT_VERSION
from hotset.insight.analyzer import Analyzer
from hotset.protocols.memcached import MemcachedSession
from tests.fixtures.layouts import CONTENTS, SHORT_LIVED, YEAR
from tests.support.servers import refusal
from tests.support.sessions import new_session
from tests.support.stores import scan_all, sweep_all, value_of

pytestmark = pytest.mark.usefixtures("store_dir")

MIB = 1024**2
DAY = 86_400_000


def test_a_store_outlives_its_users():
    Database(open_store("app", max_bytes=MIB, policy="lfu")).set(b"k", b"v")
    store = open_store("app")
    assert value_of(Database(store), b"k") == b"v"
    assert (store.header.max_bytes, store.header.policy) == (MIB, "lfu")


def test_a_new_store_is_private_and_reserved(store_dir):
    open_store("app")
    (path,) = store_dir.iterdir()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert path.stat().st_blocks * 512 == pytest.approx(31.9 * MIB, abs=0.1 * MIB)


def count_in(barrier):
    barrier.wait()
    Database(open_store("app", max_bytes=8 * MIB)).increment(b"arrived", 1)


def test_processes_that_create_a_store_at_once_get_the_same_one(store_dir):
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(16)
    processes = [context.Process(target=count_in, args=[barrier]) for _ in range(16)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert value_of(Database(open_store("app")), b"arrived") == b"16"
    assert list(store_dir.iterdir()) == [store_path("app")]


def test_a_dead_builder_leaves_no_trouble():
    store_path("app").with_suffix(".draft").touch(0o600)
    store_path("app").with_suffix(".draft").write_bytes(b"\xff" * 2 * MIB)
    audit(open_store("app", max_bytes=MIB))


def test_a_store_that_tmpfs_cannot_hold_is_refused(store_dir):
    capacity = os.statvfs(store_dir).f_blocks * os.statvfs(store_dir).f_frsize
    if not 0 < capacity < 255 * 1024**3:
        pytest.skip("needs a /dev/shm smaller than the largest store")
    with pytest.raises(StoreError, match=r'cannot reserve .* for store "app": .* free\.\nLower'):
        open_store("app", max_bytes=capacity + MIB)
    assert not list(store_dir.iterdir())


def patch(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def swap_for_link(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: os.truncate(path, MIB // 2), "truncated"),
        (lambda path: os.truncate(path, 0), "cut short"),
        (lambda path: patch(path, 0, b"garbage!"), "not a hotset store"),
        (lambda path: patch(path, 8, struct.pack("<I", 99)), "layout version 99"),
        (lambda path: patch(path, 12, b"other"), "its locks are those of 'other"),
        (lambda path: patch(path, 100, struct.pack("<I", 999)), "header is damaged"),
        (lambda path: path.chmod(0o666), "other users can write"),
        (swap_for_link, "symbolic link"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_alone(damage, cause, monkeypatch):
    monkeypatch.setenv("HOTSET_STORE_CEILING", "1MiB")  # so that it can be read whole
    open_store("app", max_bytes=MIB)
    damage(store_path("app"))
    before = store_path("app").read_bytes()
    with pytest.raises(StoreError, match=cause):
        open_store("app")
    assert store_path("app").read_bytes() == before


def test_another_users_file_is_refused(monkeypatch):
    open_store("app", max_bytes=MIB)
    monkeypatch.setattr(os, "geteuid", lambda: store_path("app").stat().st_uid + 1)
    with pytest.raises(StoreError, match="belongs to another user"):
        open_store("app")


@pytest.mark.parametrize("name", ["", "../x", "a/b", ".hidden", "a\n", "é", "a" * 200])
def test_a_name_cannot_leave_the_folder(name):
    with pytest.raises(ValueError, match="cannot name a store"):
        open_store(name)


BOOT_OFFSET = 44


def test_a_store_in_use_is_not_taken_over_whatever_its_boot():
    first = open_store("app", max_bytes=MIB)
    patch(store_path("app"), BOOT_OFFSET, b"another container")
    assert open_store("app").header.boot.startswith("another container")
    del first
    assert not open_store("app").header.is_from_another_boot


def test_a_store_that_a_disk_kept_through_a_reboot_is_not_trusted(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/var/tmp") as on_disk:
        monkeypatch.setenv("HOTSET_STORE_DIR", on_disk)
        Database(open_store("app", max_bytes=MIB)).set(b"k", b"v")
        assert len(Database(open_store("app"))) == 1
        patch(store_path("app"), BOOT_OFFSET, b"the last boot")
        assert len(Database(open_store("app"))) == 0


def open_fixture(version):
    """As an older hotset, which is still running, has it open."""
    platform = f"glibc-{os.uname().machine}"
    fixture = Path(__file__).parents[1] / "fixtures" / f"layout-{version}-{platform}.store.xz"
    if not fixture.exists():
        pytest.skip(f"there is no fixture for {platform}; see tests/fixtures/layouts.py")
    store_path("old").touch(0o600)
    store_path("old").write_bytes(lzma.decompress(fixture.read_bytes()))
    return open_store("old", upgrades=False)


@pytest.mark.parametrize("version", range(1, LAYOUT_VERSION + 1))
@pytest.mark.parametrize("is_in_use", [True, False])
def test_a_store_of_each_layout_opens_whole(version, is_in_use):
    _older_process = [open_fixture(version)][:is_in_use]
    store = open_store("old")
    assert store.header.version == (version if is_in_use else LAYOUT_VERSION)
    audit(store)
    for number, contents in CONTENTS.items():
        db = Database(store, number)
        assert sorted(scan_all(db)) == sorted(contents)
        for key, (value, kind, ttl) in contents.items():
            found, found_kind, left = db.get(key)
            assert (found, found_kind, left is None) == (value, kind, ttl is None)
            assert ttl is None or ttl / 2 < left < ttl
    db.set(b"new", b"v" * 100_000)
    audit(store)


def contents_of(store):
    databases = [Database(store, number) for number in range(16)]
    return {(n, key): db.get(key) for n, db in enumerate(databases) for key in scan_all(db)}


@pytest.mark.parametrize("version", range(1, LAYOUT_VERSION))
@pytest.mark.parametrize("size", [1, 150, 1100, 9000])
def test_a_full_store_is_upgraded_with_every_entry_and_deadline(version, size):
    old = open_fixture(version)
    while old.statistics().evictions < 10_000 // size + 3000:
        Database(old, 3).set(os.urandom(8), bytes(size), ttl=DAY)
    before, seed = contents_of(old), old.header.seed
    del old
    store = open_store("old")
    assert (store.header.version, store.header.seed) == (LAYOUT_VERSION, seed)
    assert contents_of(store) == {
        key: (value, kind, ttl and pytest.approx(ttl, abs=60_000))
        for key, (value, kind, ttl) in before.items()
    }
    audit(store)


def test_a_store_that_an_older_hotset_has_open_is_not_resized(caplog):
    older_process = open_fixture(3)
    cache = SharedCache("old", max_bytes="2MiB")
    assert "not 2097152 (2 MiB). It was not changed: the store is from a hotset" in caplog.text
    with pytest.raises(StoreError, match="from a hotset without resizing"):
        cache.resize("2MiB")
    cache.close()
    del older_process
    assert SharedCache("old", max_bytes="2MiB").max_bytes == 2 * MIB


def test_a_chosen_layout_is_made_kept_and_gone_back_to(monkeypatch):
    fixture = open_fixture(3).header
    monkeypatch.setenv("HOTSET_LAYOUT", "3")
    assert (open_store("old").header.version, open_store("new").header.version) == (3, 3)
    monkeypatch.delenv("HOTSET_LAYOUT")
    upgraded = open_store("old")
    keys = contents_of(upgraded).keys()
    assert upgraded.header.version == LAYOUT_VERSION
    del upgraded
    monkeypatch.setenv("HOTSET_LAYOUT", "3")
    store = open_store("old")
    assert (store.header.geometry, contents_of(store).keys()) == (fixture.geometry, keys)
    audit(store)
    monkeypatch.setenv("HOTSET_LAYOUT", "1")
    with pytest.raises(ValueError, match="HOTSET_LAYOUT is '1'"):
        open_store("old")


def set_age(store, milliseconds):
    unix_ns = store.header.clock_origin_ns + time.monotonic_ns()
    store.advance_clock(store.header.epoch_ms + milliseconds - unix_ns // 10**6)


def test_a_store_of_the_third_layout_keeps_its_dates_and_alarms():
    store = open_fixture(3)
    set_age(store, DAY)
    db = Database(store, 1)
    for key, (value, kind, ttl) in SHORT_LIVED.items():
        assert db.get(key) == (value, kind, pytest.approx(ttl - DAY, abs=600_000))
    store.advance_clock(2 * YEAR)
    sweep_all(store)
    assert len(db) == 150
    audit(store)


@pytest.mark.parametrize(("version", "size"), [(1, 80), (2, 80), (3, 68)])
def test_a_store_is_written_in_its_own_layout(version, size):
    store = open_fixture(version)
    set_age(store, DAY)  # so that the deadline would fit in a date
    db = Database(store, 2)
    db.set(b"k" * 16, b"v" * 32, ttl=60_000)
    assert store.statistics().databases[2].size_bytes == size


@pytest.mark.parametrize("version", range(2, LAYOUT_VERSION + 1))
@pytest.mark.parametrize("upgrades", [True, False])
def test_a_store_keeps_client_flags(version, upgrades):
    open_fixture(version)
    session = new_session(MemcachedSession, store=open_store("old", upgrades=upgrades))
    assert session.feed(b"get key0\r\n") == b"VALUE key0 4000000000 6\r\nvalue0\r\nEND\r\n"


def test_a_server_on_the_first_layout_refuses_what_older_processes_would_miss(serve):
    _older_process = open_fixture(1)
    redis = serve("--name", "old").redis()
    for line in "WATCH k", "CLIENT TRACKING ON", "CONFIG SET notify-keyspace-events KEA":
        assert "the store is from a hotset without" in redis(*line.split())
    assert redis.pipeline([["MULTI"], ["GET", "key0"], ["EXEC"]])[-1] == [b"value0"]
    assert "without the memcached protocol" in refusal("--name", "old", "--memcached-port", 0)


def test_a_store_of_the_first_layout_stays_readable_to_the_release_that_made_it():
    store = open_fixture(1)
    with pytest.raises(StoreError, match="compress"):
        store.compress_over(100)
    assert "without the curve" in Analyzer(store, curve=True, hot_keys=False).curve().summary
    assert store_path("old").read_bytes()[8:12] == struct.pack("<I", 1)
