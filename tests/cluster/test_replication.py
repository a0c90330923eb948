import signal
import subprocess
import threading
import time

import pytest

import hotset
from hotset.persistence.entries import Entry
from hotset.persistence.frames import Header, Purpose
from hotset.persistence.snapshots import payloads_of, write_snapshot
from tests.support.clients import Error
from tests.support.histories import History, as_transaction, state_of_server
from tests.support.relay import relaying
from tests.support.servers import HOTSET, accepts, eventually, free_port, refusal

READONLY = Error("READONLY You can't write against a read only replica.")


def follow(serve, address, *flags, **options):
    replica = serve("--replica-of", address, *flags, **options)
    client = replica.redis()
    eventually(lambda: client("ROLE")[3] == b"connected")
    return replica


def syncs(client):
    info = client.info()
    return int(info["sync_full"]), int(info["sync_partial_ok"])


@pytest.fixture
def primary(serve):
    return serve("--memcached-port", 0, "--compress-over", "1KiB")


def test_a_replica_gets_a_snapshot_and_then_all_writes(serve, primary):
    client, history = primary.redis(), History(1, keys=2000)
    for _ in range(1500):
        client.pipeline(as_transaction(history.step()))
    copy = serve("--replica-of", primary.address, "--shards", 2).redis()
    while client("WAIT", 1, 1) < 1 or len(history.states) < 1800:
        client.pipeline(as_transaction(history.step()))
    assert client("WAIT", 1, 0) == 1
    assert state_of_server(copy) == history.states[-1] != {}


def test_kinds_flags_databases_and_flushes_are_copied(serve, primary):
    client, replica = primary.redis(), follow(serve, primary.address, "--memcached-port", 0)
    primary.http()("PUT", "/v1/cache/json", {"value": {"a": [1.50]}})
    primary.memcached()("set flagged 7 0 1\r\nv")
    client.pipeline([("SELECT", 3), ("SET", "k", "three"), ("SELECT", 4), ("SET", "k", "four")])
    assert client.pipeline([("FLUSHDB",), ("WAIT", 1, 0)]) == ["OK", 1]
    assert replica.http()("GET", "/v1/cache/json").json == {"a": [1.5]}
    assert replica.memcached()("get flagged") == "VALUE flagged 7 1\r\nv\r\nEND"
    commands = [("SELECT", 3), ("GET", "k"), ("SELECT", 4), ("GET", "k")]
    assert replica.redis().pipeline(commands)[1::2] == [b"three", None]


def test_a_replica_refuses_writes_by_every_door(serve, primary):
    replica = follow(serve, primary.address, "--memcached-port", 0)
    client = replica.redis()
    assert client.pipeline([("SET", "k", 1), ("FLUSHALL",), ("GETDEL", "k")]) == [READONLY] * 3
    assert "READONLY" in client("EVAL", "return redis.call('set', 'k', 1)", 0)
    assert client.pipeline([("MULTI",), ("SET", "k", 1), ("EXEC",)])[2].startswith("EXECABORT")
    assert replica.line()("SET k v").startswith("ERR READONLY")
    assert replica.memcached()("set k 0 0 1\r\nv").startswith("SERVER_ERROR READONLY")
    assert replica.http()("PUT", "/v1/cache/k", b"v").status == 403
    assert (replica.http()("GET", "/health").status, client("DBSIZE")) == (200, 0)
    assert client("WAIT", 1, 1).startswith("ERR WAIT cannot be used with replica")


def test_a_replica_is_not_healthy_until_it_has_a_copy(serve):
    http = serve("--replica-of", f"127.0.0.1:{(port := free_port())}").http()
    assert http("GET", "/health").status == 503
    primary = serve("--port", port)
    eventually(lambda: http("GET", "/health").status == 200)
    primary.kill()
    assert http("GET", "/health").status == 200


def test_a_replica_expires_keys_without_its_primary(serve, primary):
    copy, client = follow(serve, primary.address).redis(), primary.redis()
    assert client.pipeline([("SET", "k", 1, "PX", 300), ("SET", "lasting", 1)]) == ["OK"] * 2
    expired_at = time.monotonic() + 0.302
    assert client("WAIT", 1, 0) == 1
    primary.kill()
    time.sleep(max(expired_at - time.monotonic(), 0))
    assert copy("MGET", "k", "lasting") == [None, b"1"]


@pytest.mark.parametrize("words", [("PERSIST", "k"), ("EXPIRE", "k", 60), ("GETEX", "k", "EX", 60)])
def test_a_deadline_that_is_put_off_saves_the_key_on_a_replica_that_lags(serve, primary, words):
    client, replica = primary.redis(), follow(serve, primary.address)
    replica.process.send_signal(signal.SIGSTOP)
    client.pipeline([("MULTI",), ("SET", "k", "v", "PX", 20), words, ("EXEC",)])
    time.sleep(0.03)
    replica.process.send_signal(signal.SIGCONT)
    assert (client("WAIT", 1, 0), replica.redis()("GET", "k")) == (1, b"v")


def test_both_ends_say_how_far_they_are(serve, primary):
    client, replica = primary.redis(), follow(serve, primary.address)
    assert client.pipeline([("SET", "k", "v"), ("WAIT", 1, 0)]) == ["OK", 1]
    role, offset, replicas = client("ROLE")
    port = replica.ports["redis"]
    assert (role, replicas) == (b"master", [[b"127.0.0.1", b"%d" % port, b"%d" % offset]])
    copy, origin = replica.redis(), [b"127.0.0.1", primary.ports["redis"]]
    assert copy("ROLE") == [b"slave", *origin, b"connected", offset]
    assert client.info()["slave0"] == f"ip=127.0.0.1,port={port},state=online,offset={offset},lag=0"
    assert (copy.info()["role"], copy.info()["master_link_status"]) == ("slave", "up")
    lag = f'hotset_replica_lag_bytes{{node="127.0.0.1:{port}"}} 0.0'
    assert lag in primary.http()("GET", "/metrics").body.decode()
    assert b"hotset_primary_up 1.0" in replica.http()("GET", "/metrics").body


@pytest.mark.parametrize(("size", "expected"), [(100, (1, 1)), (200_000, (2, 0))])
def test_after_a_break_it_resumes_unless_the_backlog_is_too_short(serve, size, expected):
    primary = serve("--replication-backlog", "64KiB")
    client = primary.redis()
    client("MSET", "gone", 1, "kept", 1)
    with relaying(primary.ports["redis"]) as relay:
        copy = follow(serve, f"127.0.0.1:{relay.port}").redis()
        relay.cut()
        eventually(lambda: client("ECHO", "x") and client("ROLE")[2] == [])
        client("DEL", "gone")
        for _ in range(3):
            assert client.pipeline([("SET", "new", b"v" * size), ("WAIT", 1, 30)]) == ["OK", 0]
        relay.mend()
        assert (client("WAIT", 1, 0), syncs(client)) == (1, expected)
        assert copy("MGET", "gone", "kept", "new") == [None, b"1", b"v" * size]


def test_a_stopped_replica_holds_up_no_write_and_then_catches_up(serve):
    primary = serve("--replication-backlog", "64KiB", "--max-unread", "1MiB")
    client, replica = primary.redis(), follow(serve, primary.address)
    replica.process.send_signal(signal.SIGSTOP)
    for number in range(300):
        assert client("SET", number % 10, b"%d" % number * 100_000) == "OK"
    assert client("WAIT", 1, 50) == 0
    replica.process.send_signal(signal.SIGCONT)
    assert client("WAIT", 1, 0) == 1
    assert state_of_server(replica.redis()) == state_of_server(client)


def test_no_half_of_a_transaction_is_seen(serve, primary):
    copy, client = follow(serve, primary.address).redis(), primary.redis()
    keys = [f"k{number}" for number in range(3000)]

    def write():
        for number in range(100):
            client("MSET", *(word for key in keys for word in (key, number)))

    (writer := threading.Thread(target=write)).start()
    while (values := set(copy("MGET", *keys))) != {b"99"}:
        assert len(values) == 1
    writer.join()


def test_replicaof_replaces_the_data_and_no_one_keeps_it(serve, primary):
    client, other = primary.redis(), serve().redis()
    client("SET", "theirs", 1), other("SET", "own", 1)
    assert other("REPLICAOF", "127.0.0.1", primary.ports["redis"]) == "OK"
    assert (other("SET", "k", 1)[:7] in ("READONL", "LOADING"), client("WAIT", 1, 0)) == (True, 1)
    assert other.pipeline([("REPLICAOF", "NO", "ONE"), ("SET", "k", 1)]) == ["OK", "OK"]
    client("SET", "later", 1)
    assert (sorted(other("KEYS", "*")), other("ROLE")[0]) == ([b"k", b"theirs"], b"master")
    assert other("REPLICAOF", "a\r\nb", 1) == Error("ERR that is no host's name")
    assert other("REPLICAOF", "localhost", 70_000) == Error("ERR Invalid master port")


def test_replicas_may_form_a_chain_but_no_ring(serve, primary):
    client, middle = primary.redis(), follow(serve, primary.address)
    last = follow(serve, middle.address)
    client("SET", "k", "v")
    copy = last.redis()
    eventually(lambda: copy("GET", "k") == b"v")
    client("REPLICAOF", "127.0.0.1", last.ports["redis"])
    eventually(lambda: "a replica of itself" in primary.log)
    assert client("GET", "k") == b"v"


def test_a_primary_sends_its_last_writes_and_is_followed_again_after_a_restart(serve, tmp_path):
    flags = "--port", free_port(), "--data-dir", tmp_path
    primary = serve(*flags)
    copy = follow(serve, primary.address).redis()
    assert primary.redis().pipeline([("SET", "last", 1), ("ECHO", "x")])[0] == "OK"
    primary.process.terminate()
    assert (primary.process.wait(20), copy("GET", "last")) == (0, b"1")
    assert serve(*flags).redis().pipeline([("SET", "next", 2), ("WAIT", 1, 0)]) == ["OK", 1]
    assert copy("MGET", "last", "next") == [b"1", b"2"]


def test_a_replica_keeps_its_copy_until_its_primary_has_loaded_everything(serve, tmp_path):
    """The snapshot is slow to load and has old values. The new ones are at the end of the log."""
    (payload,) = payloads_of(Entry(b"%d" % number, b"old") for number in range(10_000))
    write_snapshot(
        tmp_path / "snapshot-000001.hotset", [payload] * 1000, Header(Purpose.SNAPSHOT, 1)
    )
    port = free_port()
    flags = ["--port", str(port), "--data-dir", tmp_path, "--fsync", "always"]
    primary = serve(*flags)
    replica = follow(serve, primary.address)
    copy, words = replica.redis(), [("MSET", 1, "new", "added", "new"), ("WAIT", 1, 0)]
    assert primary.redis().pipeline(words) == ["OK", 1]
    primary.kill()
    eventually(lambda: "cannot follow" in replica.log)
    command = [*HOTSET, "serve", "--http-port", "off", "--line-port", "off", *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: accepts(port))
            client = primary.redis()
            assert client("GET", 1).startswith("LOADING")
            process.send_signal(signal.SIGSTOP)
            time.sleep(1.2)  # in which the replica connects again
            process.send_signal(signal.SIGCONT)
            while (copies := client("WAIT", 1, 1)) != 1:
                values = copy("MGET", 1, "added")
                assert values == [b"new"] * 2 or str(values).startswith("LOADING"), copies
        finally:
            process.kill()
    assert "LOADING hotset is loading its data from the disk" in replica.log
    assert (copy("MGET", 1, "added"), copy("DBSIZE")) == ([b"new"] * 2, 10_001)


def test_a_replica_that_restarts_feeds_its_own_replica_only_once_it_has_a_copy(serve, primary):
    with relaying(primary.ports["redis"]) as relay:
        middle = follow(serve, f"127.0.0.1:{relay.port}", "--port", port := free_port())
        last = follow(serve, middle.address)
        client, copy = primary.redis(), last.redis()
        client("SET", "k", "v")
        eventually(lambda: copy("GET", "k") == b"v")
        relay.cut()
        middle.kill()
        serve("--replica-of", f"127.0.0.1:{relay.port}", "--port", port)
        eventually(lambda: "has yet to copy its own primary" in last.log)
        assert copy("GET", "k") == b"v"
        relay.mend()
        client("SET", "later", "v")
        eventually(lambda: copy("MGET", "k", "later") == [b"v", b"v"])


def test_a_replica_keeps_its_copy_on_its_own_disk(serve, primary, tmp_path):
    client, replica = primary.redis(), follow(serve, primary.address, "--data-dir", tmp_path)
    assert client.pipeline([("SET", "k", "v"), ("WAIT", 1, 0)]) == ["OK", 1]
    replica.process.terminate()
    assert replica.process.wait(20) == 0
    assert serve("--data-dir", tmp_path).redis()("GET", "k") == b"v"


def test_pickles_come_only_from_the_primary_that_the_operator_named(serve, store_dir):
    primary, other = serve("--name", "app"), serve().redis()
    with hotset.SharedCache("app") as cache:
        named = follow(serve, primary.address).redis()
        other("REPLICAOF", "127.0.0.1", primary.ports["redis"])
        cache.update(pickled=(1, 2), plain="text")
        assert primary.redis()("WAIT", 2, 0) == 2
    assert (named("DBSIZE"), other("KEYS", "*")) == (2, [b"plain"])


def test_password_and_tls(serve, authority, tmp_path):
    tls = "--tls-cert", "server.pem", "--tls-key", "server.key", "--tls-ca", "ca.pem"
    primary = serve(*tls, "--password", "first", cwd=tmp_path)
    replica = serve(*tls, "--password", "second", "--replica-of", primary.address, cwd=tmp_path)
    primary.tls = replica.tls = authority.context(with_certificate=True)
    client, copy = primary.redis(), replica.redis()
    eventually(lambda: "--peer-password" in replica.log)
    copy.pipeline([("AUTH", "second"), ("CONFIG", "SET", "masterauth", "first")])
    assert client.pipeline([("AUTH", "first"), ("SET", "k", "v"), ("WAIT", 1, 0)])[2] == 1
    assert copy("GET", "k") == b"v"
    assert "first" not in f"{copy('CONFIG', 'GET', '*')}{replica.log}"


def test_a_primary_that_is_not_hotset_is_named(serve, valkey):
    replica = serve("--replica-of", valkey.address)
    eventually(lambda: "hotset load --from" in replica.log)
    assert replica.redis().info()["master_link_status"] == "down"


def test_a_replica_of_an_older_release_gets_batches_without_use_reports(server):
    client, old = server.redis(), server.redis()
    client("SET", "key", "value")
    old("FOLLOW", "START", "old", 1, "", "", 0, b"\1" * 1024, b"\0" * 1024)
    _offset, _is_whole, records = old("FOLLOW", "NEXT")
    assert records.count(b"key") == records.count(b"keyvalue") == 1


def test_waiting_is_not_slow(serve):
    client = serve("--slowlog-log-slower-than", 300_000).redis()
    assert client.pipeline([("WAIT", 1, 400), ("SLOWLOG", "LEN")]) == [0, 0]


def test_a_client_that_hangs_up_stops_waiting(server):
    waiter, client = server.redis(), server.redis()
    waiter.send(b"WAIT 1 0\r\n")
    eventually(lambda: b"cmd=wait" in client("CLIENT", "LIST"))
    waiter.close()
    eventually(lambda: b"cmd=wait" not in client("CLIENT", "LIST"))
    assert client.pipeline([("WAIT", 0, 0), ("WAIT", 1, 1)]) == [0, 0]
    assert client.pipeline([("MULTI",), ("WAIT", 1, 0), ("EXEC",)])[2] == [0]


@pytest.mark.parametrize("address", ["host", "host:0", "host:x", "redis://h:1", "u:secret@h:1"])
def test_a_bad_address_is_refused(address):
    error = refusal("--replica-of", address)
    assert "--replica-of: it must look like" in error
    assert "secret" not in error
