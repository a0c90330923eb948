"""A named store's settings change while real processes use it."""

import multiprocessing
import os
import random
import resource
import signal
import subprocess
import sys
import time

import pytest

from hotset import LockTimeout, SharedCache, StoreError
from hotset.engine.named.files import store_path
from hotset.engine.named.opening import open_store
from hotset.engine.policies import POLICIES
from hotset.engine.resizing.live import resize_in_steps
from hotset.engine.resizing.resizer import Resizer
from hotset.engine.store.audit import audit
from tests.support.servers import eventually
from tests.support.workers import churn, stop_until, wait_for_progress, workers

pytestmark = pytest.mark.usefixtures("store_dir")

MIB = 1024**2


def memory_of(name="app"):
    return store_path(name).stat().st_blocks * 512


def fill(cache, count, size=200):
    cache.set_many({str(number): b"v" * size for number in range(count)})


def settings_of(cache):
    return {name: getattr(cache, name) for name in ("max_bytes", "max_entries", "policy", "shards")}


def test_every_handle_sees_the_new_settings():
    cache, other = SharedCache("app", max_bytes="4MiB"), SharedCache("app")
    cache.resize(max_bytes="16MiB", max_entries=50_000, policy="tinylfu")
    assert (other.max_bytes, other.max_entries, other.policy) == (16 * MIB, 50_000, "tinylfu")
    other["big"] = bytes(10 * MIB)
    cache.resize(max_entries=None)
    assert (other.max_bytes, other.max_entries, len(other)) == (16 * MIB, None, 1)


@pytest.mark.parametrize("policy", ["lru", "tinylfu"])
def test_the_file_takes_the_memory_of_the_present_size_and_no_more(policy):
    cache = SharedCache("app", max_bytes="16MiB", policy=policy)
    for size in 16, 96, 16, 24:
        cache.resize(size * MIB)
        reserved = memory_of()
        assert reserved == pytest.approx(size * MIB, rel=0.02)
        for number in range(size * 1500):  # touching an unreserved page would add to it
            cache.set(str(number), bytes(number % 7 * 300), ttl=60)
            cache.get(str(number // 2))
        assert memory_of() == reserved


def test_a_successor_has_the_settings_that_its_store_had_last():
    cache = SharedCache("app", max_bytes="4MiB")
    SharedCache("app").resize("8MiB", policy="lfu")
    store_path("app").unlink()
    eventually(lambda: cache.get("k") or store_path("app").exists())
    assert (cache.max_bytes, cache.policy) == (8 * MIB, "lfu")


def test_the_curve_starts_again_for_the_new_size():
    cache = SharedCache("app", max_bytes="1MiB", curve=True)
    cache.resize("4MiB")
    fill(cache, 1000)
    for number in range(20_000):
        cache.get(str(number % 1000))
    assert [point.size_bytes for point in cache.curve().points if point.scale == 1] == [4 * MIB]


def test_a_size_that_the_folder_cannot_hold_is_refused(store_dir, monkeypatch):
    monkeypatch.setenv("HOTSET_STORE_CEILING", "256GiB")
    cache = SharedCache("app", max_bytes="4MiB")
    with pytest.raises(StoreError, match=r"cannot reserve .* more .* free"):
        cache.resize(os.statvfs(store_dir).f_blocks * os.statvfs(store_dir).f_frsize + 8 * MIB)
    assert (cache.max_bytes, memory_of()) == (4 * MIB, pytest.approx(4 * MIB, rel=0.02))


def test_a_process_with_few_addresses_makes_a_store_that_it_can_map():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (1024 * MIB, 1024 * MIB))

    program = "import hotset; hotset.SharedCache('app').resize('48MiB')"
    subprocess.run([sys.executable, "-c", program], preexec_fn=limit, check=True)
    assert SharedCache("app").max_bytes == 48 * MIB


# Opening with other settings


def test_a_larger_size_grows_a_store_that_is_in_use(caplog):
    old = SharedCache("app", max_bytes="4MiB", max_entries=10_000)
    fill(old, 10_000)
    new = SharedCache("app", max_bytes="64MiB", max_entries=20_000)
    assert (old.max_bytes, old.max_entries, len(new)) == (64 * MIB, 20_000, 10_000)
    assert not caplog.records


OTHER_SETTINGS = [
    ({"max_bytes": 6 * MIB}, "max_bytes=8388608 (8 MiB), not 6291456 (6 MiB)"),
    ({"max_bytes": MIB}, "not 1048576 (1 MiB)"),
    ({"max_entries": 2000}, "max_entries=None, not 2000"),
    ({"policy": "tinylfu"}, "policy=lru, not tinylfu"),
    ({"shards": 16}, "shards=4, not 16"),
]


@pytest.mark.parametrize(("setting", "both"), OTHER_SETTINGS)
def test_any_other_setting_is_only_a_warning_while_the_store_is_in_use(setting, both, caplog):
    before = settings_of(old := SharedCache("app", max_bytes="8MiB"))
    SharedCache("app", **setting)["k"] = "v"
    assert (settings_of(old), old["k"]) == (before, "v")
    assert both in caplog.text


@pytest.mark.parametrize(
    "setting", [each for each, _ in OTHER_SETTINGS] + [{"max_bytes": 99 * MIB}]
)
def test_any_setting_applies_to_a_store_that_nobody_has_open(setting, caplog, store_dir):
    with SharedCache("app", max_bytes="8MiB") as old:
        fill(old, 1000)
        old.set("dated", "v", ttl=1000)
        assert old["dated"]
    new = SharedCache("app", **setting)
    assert settings_of(new).items() >= setting.items()
    assert (len(new), new.stats().hits, new.ttl("dated")) == (1001, 1, pytest.approx(1000, abs=60))
    assert memory_of() == pytest.approx(new.max_bytes, rel=0.04)
    assert (caplog.text, list(store_dir.iterdir())) == ("", [store_path("app")])
    audit(new._db.store)


@pytest.mark.parametrize("policy", ["lru", "lfu", "tinylfu"])
def test_a_store_that_is_rebuilt_smaller_keeps_its_hottest_entries(policy):
    hot = [str(number) for number in range(0, 40_000, 40)]
    with SharedCache("app", max_bytes="16MiB", policy=policy) as old:
        for number in range(40_000):
            old[str(number)] = bytes(200)
        for _ in range(3):
            old.get_many(hot)
    assert len(SharedCache("app", max_bytes="1MiB").get_many(hot)) >= len(hot) * 0.99


def test_a_size_above_the_ceiling_waits_until_nobody_has_the_store_open(monkeypatch, caplog):
    monkeypatch.setenv("HOTSET_STORE_CEILING", "5MiB")
    with SharedCache("app", max_bytes="4MiB") as old, SharedCache("app", max_bytes="6MiB") as new:
        old["k"] = "v"
        assert (new.max_bytes, "can grow only to 5 MiB" in caplog.text) == (4 * MIB, True)
    cache = SharedCache("app", max_bytes="6MiB")
    assert (cache.max_bytes, cache["k"]) == (6 * MIB, "v")


def test_a_rebuild_that_is_interrupted_leaves_the_store_as_it_was_and_open_to_all(monkeypatch):
    with SharedCache("app", max_bytes="4MiB") as old:
        old["k"] = "v"
    monkeypatch.setattr(os, "utime", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as interruption:
        SharedCache("app", shards=1)
    assert interruption.tb  # which holds the frames, as a shell does
    assert (SharedCache("app").shards, SharedCache("app")["k"]) == (2, "v")


def test_a_rebuild_is_not_begun_again_at_once_after_its_builder_was_killed(caplog):
    SharedCache("app", max_bytes="4MiB").close()
    store_path("app").with_suffix(".draft").touch(0o600)
    store_path("app").with_suffix(".draft").write_bytes(bytes(MIB))
    with SharedCache("app", shards=1) as cache:
        assert (cache.shards, "shards=2, not 1" in caplog.text) == (2, True)
    assert SharedCache("app", shards=1).shards == 1


def test_opening_a_store_does_not_wait_for_another_callers_resize():
    store = open_store("app", max_bytes=8 * MIB)
    resize_in_steps(store, lambda header: header.changed(max_bytes=MIB))
    store.advance_clock(3_600_000)
    Resizer(store).attend()  # so that no sweeper takes over
    assert (len(SharedCache("app", policy="lfu")), store.is_resizing) == (0, True)


def open_together(barrier, settings):
    barrier.wait()
    cache = SharedCache("app", **settings)
    assert settings_of(cache).items() >= settings.items()
    cache.incr("arrived")
    barrier.wait()


@pytest.mark.parametrize(
    "settings", [{"max_bytes": 4 * MIB}, {"max_bytes": 64 * MIB}, {"shards": 1}]
)
def test_workers_that_start_together_all_get_their_new_settings(settings):
    SharedCache("app", max_bytes="8MiB").close()
    barrier = multiprocessing.Barrier(8, timeout=30)
    with workers(open_together, *[(barrier, settings)] * 8) as started:
        assert [worker.join() or worker.exitcode for worker in started] == [0] * 8
    assert SharedCache("app")["arrived"] == 8


# Under traffic, and killed


def random_settings(chance):
    return {
        "max_bytes": chance.choice([1, 2, 5, 24]) * MIB,
        "max_entries": chance.choice([None, None, 100]),
        "policy": chance.choice(POLICIES),
    }


def keep_resizing(seed):
    cache, chance = SharedCache("app"), random.Random(seed)
    while True:
        cache.resize(**random_settings(chance))


def test_no_call_fails_or_is_wrong_while_two_processes_resize_at_once():
    cache, chance = SharedCache("app", max_bytes="8MiB", shards=4), random.Random(1)
    with workers(churn, *[(seed, 10**9) for seed in range(2)]) as users:
        with workers(keep_resizing, [2]) as (other,):
            for _ in range(40):
                cache.resize(**random_settings(chance))
            assert other.is_alive()
        wait_for_progress(cache._db.store)
        assert all(user.is_alive() for user in users)
    cache.resize(**random_settings(chance))
    audit(cache._db.store)


def test_the_others_finish_a_resize_whose_caller_was_killed():
    cache, chance = SharedCache("app", max_bytes="8MiB", shards=4), random.Random(1)
    store, finished = cache._db.store, 0
    for seed in range(200):
        churn(seed, 100)
        with workers(keep_resizing, [seed]):
            eventually(lambda: store.is_resizing, pause=0)
            time.sleep(chance.random() / 200)
        finished += store.is_resizing
        eventually(lambda: not store.is_resizing)
        audit(store)
        assert memory_of() < cache.max_bytes * 1.02 + MIB / 3  # its rings suit 8 MiB
        if finished == 3:
            return
    pytest.fail("no kill came within a resize")


def test_a_resize_gives_up_on_a_stopped_process_and_ends_once_it_goes_on(monkeypatch):
    monkeypatch.setattr("hotset.engine.resizing.live.LOCK_TIMEOUT_MS", 300)
    cache = SharedCache("app", max_bytes="8MiB", shards=1)

    def is_held_up():
        try:
            cache.resize(policy="lru" if cache.policy == "lfu" else "lfu")
        except LockTimeout:
            return True
        return False

    with workers(churn, (1, 10**9)) as (worker,):
        stop_until(worker, store := open_store("app"), is_held_up)
        assert store.is_resizing
        os.kill(worker.pid, signal.SIGCONT)
        eventually(lambda: not store.is_resizing)


IN_A_SMALL_FOLDER = """
import hotset, os, pathlib
with hotset.SharedCache("app", max_bytes="6MiB") as cache:
    for number in range(40_000):
        cache[str(number)] = bytes(200)
    entries = len(cache)

# There is no room for a second copy.
cache = hotset.SharedCache("app", shards=1)
assert (cache.shards, len(cache)) == (1, entries)

# Another program takes the room while the store grows.
cache._db.store.require_room = lambda size: None
try:
    cache.resize("64MiB")
except hotset.StoreError as error:
    assert "cannot reserve 64 MiB" in str(error)
assert (cache.max_bytes, len(cache), cache._db.store.is_resizing) == (6 * 1024**2, entries, False)

# With the folder full, a page that was not reserved would be a SIGBUS.
cache.resize("7MiB", policy="tinylfu")
try:
    pathlib.Path(os.environ["HOTSET_STORE_DIR"], "other").write_bytes(bytes(8 * 1024**2))
except OSError:
    for number in range(100_000):
        cache.set(str(number), bytes(number % 5 * 100), ttl=60)
    print("done")
"""


def test_a_store_is_changed_in_a_folder_that_has_little_room(in_small_folder):
    assert in_small_folder(IN_A_SMALL_FOLDER) == "done\n"
