"""Removing keys is the way out of a disk that is really full: a small tmpfs."""

import resource
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from hotset.server.held_replies import HeldReplies
from tests.persistence.managers import keeping, new_store
from tests.support.clients import Error
from tests.support.servers import eventually

VALUE = b"v" * 20_000


@pytest.fixture
def disk(tmp_path):
    """It is mounted in another process's namespace, and reached through that process's root."""
    script = 'mount -t tmpfs -o size=6m small "$0" && echo mounted && exec cat'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("this user may not make namespaces")
        yield Path(f"/proc/{holder.pid}/root{tmp_path}")


@pytest.fixture(params=["always", "everysec"])
def start(request, serve, disk):
    flags = ["--data-dir", disk / "data", "--max-bytes", "16MiB", "--memcached-port", 0]
    return lambda: serve(*flags, "--fsync", request.param)


def fill(server):
    """Write until writes are refused, and return the keys."""
    redis = server.redis()
    for number in range(700):
        if redis("SET", number, VALUE) != "OK":
            break
    eventually(lambda: server.http()("GET", "/health").status == 503)
    return server.redis()("KEYS", "*")


def take_all_space(disk):
    with (disk / "other").open("ab", buffering=0) as file, suppress(OSError):
        while True:
            file.write(bytes(4096))


def delete_in_a_transaction(server, keys):
    replies = server.redis().pipeline([("MULTI",), ("UNLINK", *keys), ("EXEC",)])
    return replies[-1] == [len(keys)]


REMOVALS = {
    "FLUSHALL": lambda server, keys: server.redis()("FLUSHALL") == "OK",
    "FLUSHDB": lambda server, keys: server.redis()("FLUSHDB") == "OK",
    "flush_all": lambda server, keys: server.memcached()("flush_all") == "OK",
    "DEL": lambda server, keys: server.redis()("DEL", *keys) == len(keys),
    "EXEC": delete_in_a_transaction,
    "HTTP": lambda server, keys: (
        server.http()("POST", "/v1/batch/delete", {"keys": [key.decode() for key in keys]}).json
        == {"deleted": len(keys)}
    ),
}


@pytest.mark.parametrize("removal", REMOVALS)
def test_removing_keys_makes_room_and_they_stay_gone(start, removal):
    server = start()
    keys = fill(server)
    assert "flushed to make room" in server.redis()("SET", "k", "v")
    assert REMOVALS[removal](server, keys[10:])
    eventually(lambda: server.redis()("SET", "new", "v") == "OK")
    server.kill()
    kept = set() if "flush" in removal.lower() else set(keys[:10])
    assert set(start().redis()("KEYS", "*")) - {b"new"} == kept


def test_writes_that_the_disk_refused_do_not_use_up_the_room_for_a_snapshot(start, disk):
    """They would just fit in the reserve of 2 MiB, and leave too little for ten values."""
    server = start()
    take_all_space(disk)
    server.redis()("MSET", *(word for key in range(102) for word in (key, VALUE)))
    eventually(lambda: server.http()("GET", "/health").status == 503)
    assert "flushed to make room" in server.redis()("SET", "k", "v")
    assert server.redis()("DEL", *range(10, 102)) == 92
    eventually(lambda: server.redis()("SET", "new", "v") == "OK")
    server.kill()
    assert set(start().redis()("KEYS", "*")) - {b"new"} == {b"%d" % key for key in range(10)}


def test_a_write_that_was_under_way_when_the_disk_failed_leaves_the_reserve_alone(disk):
    with keeping(disk, fsync="everysec", store=new_store(16 * 1024**2)) as kept:
        take_all_space(disk)
        kept.write(["SET", "k", VALUE])
        eventually(lambda: kept.persistence.failure)
        replies = HeldReplies(kept.persistence, int)
        replies.add(kept.persistence.barrier.mark(), "reply", is_strict=False)
        assert replies.release() == [("reply", None)]
        assert shutil.disk_usage(disk).free < len(VALUE)


def test_a_flush_makes_room_although_there_is_no_reserve(start, disk):
    server = start()
    server.redis().pipeline([("SET", f"kept:{number}", "v") for number in range(101)])
    server.redis()("SAVE")  # the rest may all be in the one write that fails
    fill(server)
    server.kill()
    take_all_space(disk)
    server = start()
    assert server.redis()("DBSIZE") > 100
    assert server.redis()("FLUSHALL") == "OK"
    server.kill()
    assert start().redis()("DBSIZE") == 0


def test_a_removal_that_cannot_be_saved_says_that_a_restart_would_undo_it(start, disk):
    server = start()
    keys = fill(server)
    server.kill()
    take_all_space(disk)
    server = start()
    server.redis()("SET", "k", "v")
    eventually(lambda: server.http()("GET", "/health").status == 503)
    reply = server.redis()("DEL", keys[0])
    assert type(reply) is Error
    assert "a restart would undo it" in reply
    assert server.redis()("EXISTS", keys[0]) == 0
    server.kill()


def test_a_flush_that_is_the_first_write_to_fail_is_not_confirmed(start):
    server = start()
    server.redis().pipeline([("SET", "k", "v"), ("SELECT", 1), ("SET", "k", "v"), ("SAVE",)])
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert "a restart would undo it" in server.redis()("FLUSHDB")
    server.kill()
