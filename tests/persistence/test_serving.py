import resource
import subprocess
import threading
import time

import pytest

from hotset import SharedCache
from hotset.engine.store.database import Database
from hotset.persistence.disk import Disk
from hotset.persistence.entries import Entry
from hotset.persistence.frames import Header, Purpose
from hotset.persistence.snapshots import payloads_of, write_snapshot
from tests.persistence.managers import contents_of, keeping, new_store, recovered
from tests.support.clients import Error, Http, Resp
from tests.support.histories import state_of_store
from tests.support.servers import (
    FREE_PORTS,
    HOTSET,
    accepts,
    eventually,
    free_port,
    refusal,
    run_hotset,
)


@pytest.fixture
def start(serve, tmp_path):
    return lambda *flags, **options: serve("--data-dir", tmp_path, *flags, **options)


def stop(server):
    server.process.terminate()
    assert server.process.wait(20) == 0


def crash(server):
    server.kill()


@pytest.mark.parametrize("end", [stop, crash])
def test_restart_keeps_kinds_flags_databases_and_deadlines(start, end):
    server = start("--fsync", "always", "--memcached-port", 0, "--compress-over", 100)
    redis, values = server.redis(), {"text": "é", "number": -5, "json": {"a": [1.5]}}
    server.http()("POST", "/v1/batch/set", {"items": values})
    server.memcached()("set flagged 4000000000 0 1\r\nv")
    redis("SET", "squeezed", b"\xff\0" * 100_000, "EX", 1000)
    deadline = redis("PEXPIRETIME", "squeezed")
    redis.pipeline([["SELECT", 15], ["SET", "", "empty"]])
    end(server)

    server = start("--memcached-port", 0, "--shards", 2, "--policy", "tinylfu")
    redis = server.redis()
    assert server.http()("POST", "/v1/batch/get", {"keys": [*values]}).json == {"values": values}
    assert server.memcached()("get flagged").startswith("VALUE flagged 4000000000 1")
    assert redis("GET", "squeezed") == b"\xff\0" * 100_000
    assert redis("PEXPIRETIME", "squeezed") == pytest.approx(deadline, abs=2, rel=0)
    assert redis.pipeline([["DBSIZE"], ["SELECT", 15], ["GET", ""]]) == [5, "OK", b"empty"]


def test_what_was_removed_never_comes_back(start):
    server = start("--fsync", "always")
    redis = server.redis()
    redis.pipeline([["SELECT", 1], ["SET", "flushed", 1], ["SELECT", 0]])
    redis("MSET", "deleted", 1, "renamed", 1, "shortened", 1, "overwritten", 1)
    redis.pipeline(["SET", key, 1, "PX", 700] for key in ("expired", "persisted", "extended"))
    saved = time.monotonic()
    redis.pipeline([["MULTI"], ["PERSIST", "persisted"], ["EXPIRE", "extended", 999], ["EXEC"]])
    redis("SAVE")
    redis.pipeline([["SET", "logged", 1, "PX", 700], ["PERSIST", "logged"]])
    redis.pipeline([["DEL", "deleted"], ["RENAME", "renamed", "new"], ["PEXPIRE", "shortened", 9]])
    redis.pipeline([["SET", "overwritten", 2, "PX", 9], ["SELECT", 1], ["FLUSHDB"]])
    server.kill()
    time.sleep(max(saved + 1 - time.monotonic(), 0))
    redis = start().redis()
    assert sorted(redis("KEYS", "*")) == [b"extended", b"logged", b"new", b"persisted"]
    assert redis.pipeline([["SELECT", 1], ["DBSIZE"]]) == ["OK", 0]


@pytest.mark.parametrize("policy", ["lru", "lfu", "tinylfu"])
def test_smaller_cache_loads_the_hottest_entries(tmp_path, policy):
    hot = [b"%d" % n for n in range(0, 20_000, 20)]
    with keeping(tmp_path, store=new_store(policy=policy, shards=2), saves=True) as kept:
        for first in range(0, 20_000, 500):
            kept.write(*(["SET", n, "v"] for n in range(first, first + 500)))
        for _ in range(3):
            kept.write(["MGET", *hot])
    loaded = state_of_store(recovered(tmp_path, max_entries=2000))
    assert len(loaded) <= 2000
    assert len(loaded.keys() & hot) >= 950


def test_key_that_did_not_fit_stays_gone_after_it_is_deleted(tmp_path):
    with keeping(tmp_path) as kept:
        kept.write(*(["SET", n, "v"] for n in range(100)))
    with keeping(tmp_path, store=new_store(max_entries=10)) as kept:
        kept.write_and_wait(["DEL", 0], ["SET", "later", "v"])
    assert b"0" not in state_of_store(recovered(tmp_path))


def test_saving_commands(start, tmp_path):
    redis = start().redis()
    before = int(redis.info()["rdb_saves"])
    redis("SET", "k", "v")
    assert redis("SAVE") == "OK"
    assert redis("LASTSAVE") == pytest.approx(time.time(), abs=20, rel=0)
    for number, command in enumerate(["BGSAVE", "BGREWRITEAOF"], before + 2):
        assert redis(command).endswith("started")
        eventually(lambda count=number: redis.info()["rdb_saves"] == str(count))
    assert redis.info().items() >= {"aof_enabled": "1", "rdb_last_bgsave_status": "ok"}.items()
    assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}


def test_saving_without_a_folder_names_the_flag(redis):
    assert "--data-dir" in redis("SAVE")
    assert "needs --data-dir" in refusal("--fsync", "always")


def test_second_server_on_a_folder_is_refused(start, tmp_path):
    start()
    before = contents_of(tmp_path)
    for words in ["serve", *FREE_PORTS, "--data-dir"], ["check", "--repair"]:
        result = run_hotset(*words, tmp_path, text=True, timeout=20)
        assert result.returncode == 1
        assert f"another hotset is using {tmp_path}" in result.stderr
    assert contents_of(tmp_path) == before


def test_loading_server_says_so_and_can_be_stopped(tmp_path):
    (payload,) = payloads_of(Entry(b"%d" % n, b"") for n in range(10_000))
    path = tmp_path / "snapshot-000001.hotset"
    write_snapshot(path, [payload] * 1000, Header(Purpose.SNAPSHOT, 1))
    port, http_port, written = free_port(), free_port(), path.stat().st_mtime_ns
    ports = f"--port {port} --http-port {http_port} --line-port off".split()
    with subprocess.Popen([*HOTSET, "serve", *ports, "--data-dir", tmp_path]) as process:
        try:
            eventually(lambda: accepts(http_port))
            redis, http = Resp(("127.0.0.1", port)), Http(("127.0.0.1", http_port))
            read, write, info = redis.pipeline([["GET", 1], ["SET", 1, 1], ["INFO"]])
            health, value = http("GET", "/health"), http("GET", "/v1/cache/1")
            process.terminate()
            redis.close()
            http.close()
            assert process.wait(20) == 0
        finally:
            process.kill()
    assert read.startswith("LOADING")
    assert write.startswith("LOADING")
    assert b"loading:1" in info
    assert (health.status, value.status) == (503, 503)
    assert "loading" in health.json["error"]
    assert [each.stat().st_mtime_ns for each in tmp_path.iterdir()] == [written]


@pytest.mark.parametrize("fsync", ["always", "everysec"])
def test_full_disk_refuses_writes_and_recovers_by_itself(start, fsync):
    server = start("--fsync", fsync, "--log-level", "error")
    redis, http, unlimited = server.redis(), server.http(), resource.RLIM_INFINITY
    redis("SET", "old", "v")
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1000, unlimited))
    reply = server.redis()("SET", "large", "v" * 5000)
    assert reply == "OK" if fsync == "everysec" else "not on the disk" in reply
    eventually(lambda: http("GET", "/health").status == 503)

    assert "disk" in http("GET", "/health").json["error"]
    assert b"hotset_disk_failing 1" in http("GET", "/metrics").body
    refusal = redis("SET", "refused", "v")
    assert type(refusal) is Error
    assert refusal.startswith("MISCONF")
    assert "too large" in refusal
    assert "too large" in redis("EVAL", "return redis.call('set', 'refused', 'v')", 0)
    assert "too large" in server.line()("SET refused v")
    assert "too large" in http("PUT", "/v1/cache/refused", "v").json["error"]
    assert redis("MGET", "old", "refused") == [b"v", None]

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    eventually(lambda: redis("SET", "new", "v") == "OK")
    assert http("GET", "/health").status == 200
    if fsync != "always":
        redis("SAVE")
    server.kill()
    assert sorted(start().redis()("KEYS", "*")) == [b"large", b"new", b"old"]


def test_slow_disk_holds_writers_back_in_bounded_memory(tmp_path):
    class StuckDisk(Disk):
        def write(self, descriptor, data):
            moves.wait()
            super().write(descriptor, data)

    moves, written = threading.Event(), 0
    moves.set()
    with keeping(tmp_path, StuckDisk(), "everysec", new_store(256 * 1024**2)) as kept:
        moves.clear()
        try:
            while kept.is_acknowledged():
                kept.write(["SET", written % 10, b"%d" % written + bytes(100_000)])
                written += 1
                assert written * 100_000 < 40 * 1024**2
        finally:
            moves.set()
        eventually(kept.is_acknowledged)
    assert state_of_store(recovered(tmp_path)) == state_of_store(kept.store)


class MeddlingDisk(Disk):
    """Calls `meddle` at the start of each snapshot's file."""

    meddle = int

    def create(self, path):
        if path.name.startswith("snapshot"):
            self.meddle()
        return super().create(path)


@pytest.mark.parametrize("fsync", ["always", "everysec"])
def test_a_reply_goes_although_others_outrun_every_snapshot(tmp_path, monkeypatch, fsync):
    def outrun():
        for _ in range(20):
            Database(kept.store).set(b"other", bytes(100_000))
        eventually(lambda: kept.persistence.log_size > 2_000_000)

    monkeypatch.setattr("hotset.persistence.manager._LAG_BYTES", 1000)
    with keeping(tmp_path, disk := MeddlingDisk(), fsync, new_store(2**20)) as kept:
        disk.meddle = outrun
        assert kept.save() is None
        kept.write(["SET", "k", bytes(2000)])
        mark = kept.persistence.barrier.mark()
        eventually(lambda: kept.persistence.barrier.is_open_to(mark))
        assert not kept.persistence.failure


def test_snapshots_that_keep_missing_changes_count_as_a_failing_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("hotset.persistence.manager._RETRY_SECONDS", 0.02)
    monkeypatch.setattr("hotset.persistence.manager._GAPS_SECONDS", 0.1)
    with keeping(tmp_path, disk := MeddlingDisk()) as kept:
        disk.meddle = kept.persistence._log._break  # as a gap in the journal does
        kept.persistence.request_snapshot()
        assert "faster than the disk" in eventually(lambda: kept.persistence.failure)
        disk.meddle = int
        kept.write(["SET", "k", "v"])
        eventually(lambda: kept.is_acknowledged() and not kept.persistence.failure)
    assert state_of_store(recovered(tmp_path)) == {b"k": (b"v", False)}


def test_a_few_gaps_in_quick_succession_refuse_no_write(tmp_path, monkeypatch):
    monkeypatch.setattr("hotset.persistence.manager._GAPS_SECONDS", 60)
    with keeping(tmp_path, disk := MeddlingDisk()) as kept:
        disk.meddle = kept.persistence._log._break  # as the death of an attached writer does
        for _ in range(3):
            assert kept.save() is not None
            assert not kept.persistence.failure
        disk.meddle = int
        assert kept.save() is None


def test_log_holds_an_attached_process_s_writes(start, store_dir, tmp_path):
    server = start("--name", "app", "--fsync", "always")
    with SharedCache("app") as cache:
        cache.set_many({f"k{n}": {n} for n in range(20_000)})
        cache.delete("k0")
        server.redis()("SET", "fence", "v")
        server.kill()
        cache.destroy()
    start("--name", "app")
    with SharedCache("app") as cache:
        assert (len(cache), cache.get("k0"), cache["k19999"]) == (20_000, None, {19_999})


def test_store_that_outlived_its_server_wins(start, store_dir):
    server = start("--name", "app", "--fsync", "always")
    server.redis()("MSET", "changed", "old", "deleted", "old")
    server.kill()
    with SharedCache("app") as cache:
        cache["changed"] = "new"
        del cache["deleted"]
        server = start("--name", "app", "--fsync", "always")
        assert dict(cache) == {"changed": "new"}
        server.redis()("SET", "fence", "v")
        server.kill()
        cache.destroy()
    assert start().redis()("MGET", "changed", "deleted") == [b"new", None]


def test_workers_that_start_first_after_a_reboot_keep_their_newer_values(start, store_dir):
    server = start("--name", "app", "--fsync", "always")
    server.redis().pipeline([["MSET", "both", "old", "disk", "old", "gone", 1], ["DEL", "gone"]])
    server.kill()
    SharedCache("app").destroy()
    with SharedCache("app") as cache:
        cache["both"] = b"new"
        start("--name", "app")
        assert dict(cache) == {"both": b"new", "disk": b"old"}
