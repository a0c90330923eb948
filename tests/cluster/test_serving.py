"""Three settled nodes, as clients see them."""

import json
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from redis.crc import key_slot as their_key_slot

from hotset.engine.hash_slots import key_slot
from tests.support.clients import Error
from tests.support.clusters import SLOTS
from tests.support.servers import eventually, run_hotset

KEYS = [f"key{number}" for number in range(60)]


@given(st.lists(st.sampled_from([b"{", b"}", b"a", b"\xff", b"\0", b"123456789"])).map(b"".join))
def test_slots_are_redis_clusters(key):
    assert key_slot(key) == their_key_slot(key)


def test_each_way_to_ask_gives_the_same_map(cluster):
    client = cluster.nodes[0].redis()
    by_slots = {(a, b, node[2]) for a, b, node in client("CLUSTER", "SLOTS")}
    assert sum(last - first + 1 for first, last, _ in by_slots) == SLOTS
    lines = [line.split() for line in client("CLUSTER", "NODES").splitlines()]
    by_nodes = {(*map(int, span.split(b"-")), line[0]) for line in lines for span in line[8:]}
    client("HELLO", 3)
    by_shards = {
        (first, last, shard[b"nodes"][0][b"id"])
        for shard in client("CLUSTER", "SHARDS")
        for first, last in zip(shard[b"slots"][::2], shard[b"slots"][1::2], strict=True)
    }
    assert by_slots == by_nodes == by_shards
    assert [line[0] for line in lines if b"myself" in line[2]] == [client("CLUSTER", "MYID")]
    assert b"cluster_state:ok\r\ncluster_slots_assigned:16384" in client("CLUSTER", "INFO")


def test_only_the_owner_serves_a_key(cluster):
    owner, other = cluster.nodes[:2]
    key = cluster.key_of(owner)
    moved = Error(f"MOVED {key_slot(key.encode())} {owner.address}")
    assert owner.redis().pipeline([("SET", key, 1), ("WAIT", 1, 0)]) == ["OK", 1]
    for words in [("GET", key), ("TYPE", key), ("WATCH", key), ("EVAL", "return 1", 1, key)]:
        assert other.redis().pipeline([words, ("ECHO", "next")]) == [moved, b"next"]
    assert other.redis().pipeline([("MULTI",), ("INCR", key), ("EXEC",)])[1] == moved


def test_keys_that_are_used_together_must_share_a_slot(cluster):
    node = cluster.nodes[0]
    client, one, two = node.redis(), cluster.key_of(node, "a"), cluster.key_of(node, "b")
    tagged = f"{{{one}}}x"
    assert client.pipeline([("MSET", one, 1, tagged, 2), ("RENAME", one, tagged)]) == ["OK"] * 2
    for words in [("MGET", one, two), ("RENAME", one, two), ("EVAL", "return 1", 2, one, two)]:
        assert client(*words).startswith("CROSSSLOT")
    replies = client.pipeline([("MULTI",), ("INCR", one), ("INCR", two), ("EXEC",)])
    assert [reply.split()[0] for reply in replies] == ["OK", "QUEUED", "CROSSSLOT", "EXECABORT"]
    foreign = cluster.key_of(cluster.nodes[1])
    assert "non local key" in client("EVAL", "return redis.call('get', ARGV[1])", 0, foreign)
    assert client("SELECT", 1) == Error("ERR a cluster has only database 0")


def test_copies_are_neither_shown_nor_flushed(cluster):
    cluster.client().mset_nonatomic(dict.fromkeys(KEYS, 1))
    clients = [node.redis() for node in cluster.nodes]
    assert [client("WAIT", 1, 0) for client in clients] == [1, 1, 1]
    shown = [client("KEYS", "*") for client in clients]
    assert sorted(key.decode() for keys in shown for key in keys) == sorted(KEYS)
    for client, keys in zip(clients, shown, strict=True):
        assert (client("DBSIZE"), client("RANDOMKEY") in keys) == (len(keys), True)
        assert sorted(client("SCAN", 0, "COUNT", 10_000)[1]) == sorted(keys)
        assert client("CLUSTER", "GETKEYSINSLOT", key_slot(keys[0]), 5) == keys[:1]
    assert clients[0].pipeline([("FLUSHALL",), ("WAIT", 1, 0)]) == ["OK", 1]
    held = sum(node.http()("GET", "/v1/stats").json["items"] for node in cluster.nodes)
    assert held == 2 * (len(KEYS) - len(shown[0]))


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py(cluster, protocol):
    client = cluster.client(protocol=protocol)
    with client.pipeline() as pipeline:
        for key in KEYS:
            pipeline.incr(key)
        assert pipeline.execute() == [1] * len(KEYS)
    with client.pipeline(transaction=True) as transaction:
        assert transaction.incr("{t}a").incr("{t}b").execute() == [1, 1]
    with client.lock("lock", timeout=30):
        assert len(set(client.scan_iter())) == len(KEYS) + 3
    assert client.delete(*KEYS) == len(KEYS)


def test_redis_cli(cluster, program):
    command = [
        program("redis-cli", "redis-tools"),
        "-c",
        "-p",
        str(cluster.nodes[0].ports["redis"]),
    ]
    lines = "".join(f"SET {key} {key}\nGET {key}\n" for key in KEYS)
    output = subprocess.run(command, input=lines, capture_output=True, text=True).stdout
    assert [line for line in output.splitlines() if line.startswith("key")] == KEYS


def test_messages_reach_all_nodes_in_order(cluster):
    subscribers = [node.redis() for node in cluster.nodes]
    for subscriber in subscribers:
        subscriber("PSUBSCRIBE", "n*")
    cluster.nodes[0].redis().pipeline(("PUBLISH", "news", number) for number in range(2000))
    for subscriber in subscribers:
        assert [int(subscriber.read()[3]) for _ in range(2000)] == list(range(2000))
    channel = cluster.key_of(cluster.nodes[1])
    assert cluster.nodes[0].redis()("SSUBSCRIBE", channel).startswith("MOVED")
    (subscriber := cluster.nodes[1].redis())("SSUBSCRIBE", channel)
    assert (cluster.client().spublish(channel, "x"), subscriber.read()[2]) == (1, b"x")


def test_http_is_forwarded(cluster):
    one, two = (node.http() for node in cluster.nodes[:2])
    items = {key: [key, number] for number, key in enumerate(KEYS)}
    assert one("POST", "/v1/batch/set", {"items": items, "ttl": 60_000}).status == 204
    assert two("POST", "/v1/batch/get", {"keys": [*KEYS, "absent"]}).json == {"values": items}
    key = cluster.key_of(cluster.nodes[2])
    assert one("PUT", f"/v1/cache/{key}?ttl=60000", {"value": "é"}).status == 204
    found = two("GET", f"/v1/cache/{key}")
    assert (found.json, 0 < int(found.headers["X-TTL-Remaining"]) <= 60_001) == ("é", True)
    assert [one("DELETE", f"/v1/cache/{key}").status for _ in "ab"] == [204, 404]
    assert two("POST", "/v1/batch/delete", {"keys": KEYS}).json == {"deleted": len(KEYS)}


def test_http_is_told_to_retry_when_the_owner_refuses_a_forwarded_request(cluster):
    owner, key = cluster.nodes[2].redis(), cluster.key_of(cluster.nodes[2])
    limit = owner("CONFIG", "GET", "max-key-size")[1]
    owner("CONFIG", "SET", "max-key-size", 1)
    try:
        response = cluster.nodes[0].http()("GET", f"/v1/cache/{key}")
    finally:
        owner("CONFIG", "SET", "max-key-size", limit)
    assert (response.status, response.headers["Retry-After"]) == (503, "1")


def test_the_line_protocol_is_forwarded(cluster):
    one, two = (node.line() for node in cluster.nodes[:2])
    assert {one(f"SET {key} {number} 60000") for number, key in enumerate(KEYS)} == {"OK"}
    assert two(f"MGET absent {' '.join(KEYS)}").split()[1:] == ["NIL", *map(str, range(60))]
    assert sorted(two("KEYS key*").split()[1:]) == sorted(KEYS)
    key = cluster.key_of(cluster.nodes[2])
    replies = [one(f"{verb} {key}") for verb in ("INCR", "GET", "EXISTS", "DEL", "DEL", "GET")]
    assert replies == ["VALUE 1", "VALUE 1", "VALUE 1", "OK", "NIL", "NIL"]
    assert (one(f"SET {key} text"), one(f"INCR {key}")[:16]) == ("OK", "ERR value is not")


def test_memcached_is_forwarded(cluster, program):
    one, two = (node.memcached() for node in cluster.nodes[:2])
    assert {one(f"set {key} 7 0 1\r\nv") for key in KEYS} == {"STORED"}
    expected = "".join(f"VALUE {key} 7 1\r\nv\r\n" for key in KEYS) + "END"
    assert two(f"get absent {' '.join(KEYS)}") == two(f"gat 60 {' '.join(KEYS)}") == expected
    assert (one("flush_all"), two(f"get {' '.join(KEYS)}")) == ("OK", "END")
    check = program("memccapable", "libmemcached-tools"), "-a", "-h", "127.0.0.1"
    port = str(cluster.nodes[0].ports["memcached"])
    result = subprocess.run([*check, "-p", port], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_a_relay_runs_nothing_but_a_command_on_its_key(cluster):
    client, key = cluster.nodes[0].redis(), cluster.key_of(cluster.nodes[0])
    for words in [("flush_all",), ("get", "other"), ("set", "v"), ("nothing",)]:
        assert "no memcached command on one key" in client("CLUSTER", "RELAY", key, *words)


def test_status_and_metrics(cluster, program):
    node = cluster.nodes[0]
    result = run_hotset("cluster", "status", "-p", node.ports["redis"], text=True)
    summary, _, *rows = result.stdout.splitlines()
    assert summary == f'Cluster "{cluster.name}", 3 nodes: all slots are served.'
    assert [row.split()[1] for row in rows if "this node" in row] == [node.address]
    assert [sum(int(row.split()[n]) for row in rows) for n in (2, 3)] == [SLOTS, SLOTS]
    printed = run_hotset("cluster", "status", "--json", "-p", node.ports["redis"]).stdout
    assert json.loads(printed)["epoch"] == node.http()("GET", "/v1/cluster").json["epoch"]
    metrics = node.http()("GET", "/metrics").body
    assert b"hotset_cluster_nodes 3.0" in metrics
    assert metrics.count(b"hotset_replica_lag_bytes{") == 2
    check = [program("promtool", "prometheus"), "check", "metrics"]
    assert subprocess.run(check, input=metrics).returncode == 0


def test_a_node_has_no_primary_and_no_replica(cluster, serve):
    node = cluster.nodes[0]
    assert "not allowed in cluster mode" in node.redis()("REPLICAOF", "localhost", 1)
    replica = serve("--replica-of", node.address)
    eventually(lambda: "see --replicas" in replica.log)


def test_a_server_that_is_alone_says_so(server):
    result = run_hotset("cluster", "status", "-p", server.ports["redis"], text=True)
    assert (result.returncode, result.stderr) == (
        1,
        "hotset cluster: the server is in no cluster\n",
    )
    assert server.http()("GET", "/v1/cluster").status == 404
