"""Nodes come and go as they are meant to."""

import subprocess
import threading
from collections import Counter
from contextlib import contextmanager

import pytest

from tests.cluster.witnesses import witnessing
from tests.support.clusters import SLOTS, Cluster
from tests.support.relay import relaying
from tests.support.servers import eventually, free_port, run_hotset

pytestmark = pytest.mark.slow

KEYS = [f"key{number}" for number in range(500)]


@contextmanager
def counting(cluster):
    """Stock clients count, by two protocols. None may see an error, or a total out of turn."""
    client, line = cluster.client(), cluster.nodes[0].line()
    is_done, rounds, failures = threading.Event(), Counter(), []

    def by_redis(total):
        assert [client.incr(key) for key in KEYS[:50]] == [total] * 50

    def by_pipeline(total):
        with client.pipeline() as pipeline:
            for key in KEYS[50:450]:
                pipeline.incr(key)
            assert pipeline.execute() == [total] * 400

    def by_line(total):
        assert {line(f"INCR {key}") for key in KEYS[450:]} == {f"VALUE {total}"}

    def repeat(work):
        try:
            while not is_done.wait(0.005):
                work(rounds[work] + 1)
                rounds[work] += 1
        except Exception as error:
            failures.append(error)

    def see_progress():
        before = rounds.copy()
        eventually(lambda: failures or all(rounds[work] > before[work] + 1 for work in works))

    works = by_redis, by_pipeline, by_line
    threads = [threading.Thread(target=repeat, args=[work]) for work in works]
    try:
        for thread in threads:
            thread.start()
        see_progress()
        yield
        see_progress()
    finally:
        is_done.set()
        for thread in threads:
            thread.join()
    assert failures == []


def owners(node):
    ranges = node.redis()("CLUSTER", "SLOTS")
    return [at[1] for first, last, at in ranges for _ in range(first, last + 1)]


def test_a_join_and_a_sigterm_go_unnoticed(new_cluster):
    cluster = new_cluster(3)
    before = owners(cluster.nodes[0])
    with counting(cluster), witnessing(cluster) as witnesses:
        witnesses.watch(joined := cluster.add())
        cluster.settle()
        moves = Counter(new for old, new in zip(before, owners(joined), strict=True) if old != new)
        assert (list(moves), 0.2 < moves.total() / SLOTS < 0.3) == ([joined.ports["redis"]], True)
        cluster.nodes[1].process.terminate()
        assert cluster.nodes[1].process.wait(30) == 0
        cluster.settle()


def test_a_drain_moves_data_that_has_no_copy(new_cluster):
    cluster = new_cluster(2, "--replicas", 0)
    first, leaving = cluster.nodes
    cluster.client().mset_nonatomic({f"big{n}": b"%d" % n * 3000 for n in range(2000)})
    with counting(cluster):
        result = run_hotset("cluster", "drain", "-p", leaving.ports["redis"], text=True)
    assert (result.returncode, "this node, draining" in result.stdout) == (0, True), result.stderr
    assert leaving.redis()("WAIT", 1, 0) == 0
    leaving.kill()
    values = first.redis().pipeline(("GET", f"big{n}") for n in range(2000))
    assert values == [b"%d" % n * 3000 for n in range(2000)]
    result = run_hotset("cluster", "drain", "-p", first.ports["redis"], text=True)
    assert (result.returncode, "no other node" in result.stderr) == (1, True)


def test_a_node_drops_what_has_moved_away_and_tells_its_listeners(new_cluster):
    cluster = new_cluster(1, "--replicas", 0)
    (first,) = cluster.nodes
    client, tracker, subscriber = first.redis(), first.redis(), first.redis()
    client.pipeline(("SET", key, 1) for key in KEYS)
    tracker.pipeline([("HELLO", 3), ("CLIENT", "TRACKING", "ON"), ("GET", "key0")])
    subscriber.pipeline(("SSUBSCRIBE", key) for key in KEYS[:30])
    cluster.grow(1)
    assert tracker.read() == (b"invalidate", None)
    kind, channel, _ = subscriber.read()
    assert (kind, cluster.owner_of(channel)) == (b"sunsubscribe", cluster.nodes[1])
    http = first.http()
    eventually(lambda: http("GET", "/v1/stats").json["items"] == client("DBSIZE") < len(KEYS))


def test_a_transaction_whose_slot_has_moved_is_not_run(new_cluster):
    cluster = new_cluster(2)
    client, key = cluster.nodes[0].redis(), cluster.key_of(cluster.nodes[0])
    assert client.pipeline([("MULTI",), ("SET", key, 1)]) == ["OK", "QUEUED"]
    cluster.nodes[0].redis()("CLUSTER", "DRAIN")
    cluster.settle()
    assert client("EXEC").startswith("MOVED")
    assert (client("ECHO", "x"), cluster.client().get(key)) == (b"x", None)


def test_clients_are_told_to_ask_an_heir_that_may_not_know(new_cluster):
    cluster, port = new_cluster(1, "--replicas", 0), free_port()
    (owner,), client = cluster.nodes, cluster.nodes[0].redis()
    client.pipeline(("SET", key, 1) for key in KEYS)
    with relaying(port) as relay:
        address = f"127.0.0.1:{relay.port}"
        heir = cluster.add("--port", port, "--advertise", address).redis()
        cluster.settle()
        key = client("RANDOMKEY")
        relay.cut()
        client("CLUSTER", "DRAIN")
        eventually(lambda: cluster.status(owner)["is_settled"])
        assert client("GET", key).split()[::2] == ["ASK", address]
    assert heir.pipeline([("ASKING",), ("GET", key)]) == ["OK", b"1"]


def test_nodes_with_a_wrong_address_or_password_get_no_slots(new_cluster):
    cluster = new_cluster(1, "--cluster-lease", 5)
    (owner,), client = cluster.nodes, cluster.nodes[0].redis()
    client.pipeline(("SET", key, 1) for key in KEYS)
    mistakes = ["--advertise", f"127.0.0.1:{free_port()}"], ["--password", "x"]
    strangers = [cluster.add(*flags) for flags in mistakes]
    eventually(lambda: sum(bool(n["problem"]) for n in cluster.status(owner)["nodes"]) == 2, 30)
    status = run_hotset("cluster", "status", "-p", owner.ports["redis"], text=True)
    assert (status.returncode, status.stdout.count("unreachable: ")) == (1, 2)
    for stranger in strangers:
        stranger.process.terminate()
    assert [stranger.process.wait(30) for stranger in strangers] == [0, 0]
    assert client.pipeline(("GET", key) for key in KEYS) == [b"1"] * len(KEYS)


def test_a_node_that_reaches_no_other_is_not_healthy(etcd):
    with Cluster(etcd.url, "--cluster-lease", 5) as cluster:
        first, second = (cluster.add("--password", word).http() for word in ("right", "wrong"))
        eventually(lambda: second("GET", "/health").status == 503, 30)
        assert first("GET", "/health").status == 200


def test_a_forwarded_batch_ends_at_max_unread(new_cluster):
    cluster = new_cluster(2, "--max-unread", "4MiB", "--replicas", 0)
    node, key = cluster.nodes[0], cluster.key_of(cluster.nodes[1])
    keys = [f"{{{key}}}{number}" for number in range(9)]
    cluster.client().mset(dict.fromkeys(keys, b"v" * 1_000_000))
    assert "max-unread" in node.line()(f"MGET {' '.join(keys * 30)}")
    assert "max-unread" in node.http()("POST", "/v1/batch/get", {"keys": keys}).json["error"]


def test_nodes_that_all_stop_at_once_do_not_wait_for_each_other(new_cluster):
    cluster = new_cluster(3)
    for node in cluster.nodes:
        node.process.terminate()
    assert [node.process.wait(20) for node in cluster.nodes] == [0, 0, 0]


def test_ioredis_through_a_join_and_a_sigterm(new_cluster, node_script):
    cluster = new_cluster(3)
    command, environment = node_script("with_ioredis_cluster.cjs", cluster.nodes[0].ports["redis"])
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        assert process.stdout.readline() == "counting\n", process.stderr.read()
        cluster.grow(1)
        cluster.nodes[0].process.terminate()
        assert cluster.nodes[0].process.wait(30) == 0
        assert process.communicate(timeout=30) == ("ok\n", "")
