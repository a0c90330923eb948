"""Nodes and etcd die, stop and come back."""

import signal
import time

import pytest

from hotset import RemoteCache
from tests.cluster.witnesses import witnessing
from tests.support.clusters import Cluster, running_etcd
from tests.support.relay import relaying
from tests.support.servers import eventually, free_port

pytestmark = pytest.mark.slow

KEYS = [f"key{number}" for number in range(300)]
LEASE = "--cluster-lease", 4
NO_FAILSAFE = "--cluster-failsafe", "off"


def fill(cluster, copies=1):
    cluster.client().mset_nonatomic({key: key for key in KEYS})
    assert {node.redis()("WAIT", copies, 0) for node in cluster.living()} == {copies}


def values(cluster):
    return [value and value.decode() for value in cluster.client().mget_nonatomic(KEYS)]


def test_no_confirmed_write_is_lost_with_a_killed_node(new_cluster):
    cluster = new_cluster(3, *LEASE)
    fill(cluster)
    with witnessing(cluster):
        cluster.nodes[1].kill()
    assert values(cluster.settle()) == KEYS


def test_a_node_that_was_stopped_serves_nothing_and_brings_no_key_back(new_cluster):
    cluster = new_cluster(3, *LEASE)
    stopped, *others = cluster.nodes
    fill(cluster)
    key, early = cluster.key_of(stopped, "key"), stopped.redis()
    with witnessing(cluster) as witnesses:
        stopped.process.send_signal(signal.SIGSTOP)
        witnesses.see_progress()
        cluster.settle(others)
        deleted = [others[0].line()(f"DEL {each}") for each in KEYS[::2]]
        early.send(f"GET {key}\r\n".encode())
        stopped.process.send_signal(signal.SIGCONT)
        assert (set(deleted), early.rest()[:12]) in [({"OK"}, b"-CLUSTERDOWN"), ({"OK"}, b"")]
        cluster.settle()
    assert values(cluster) == [None if n % 2 == 0 else key for n, key in enumerate(KEYS)]


def test_without_the_failsafe_nothing_is_served_or_lost_while_etcd_is_down(etcd_binary):
    with running_etcd(etcd_binary) as etcd, Cluster(etcd.url, *LEASE, *NO_FAILSAFE) as cluster:
        fill(cluster.grow(2))
        node = cluster.nodes[0]
        client, http, key = node.redis(), node.http(), cluster.key_of(node, "key")
        with witnessing(cluster):
            etcd.kill()
            eventually(lambda: http("GET", "/health").status == 503)
            assert client("GET", key).startswith("CLUSTERDOWN")
            assert node.line()(f"GET {key}").startswith("ERR CLUSTERDOWN")
            assert http("GET", f"/v1/cache/{key}").status == 503
            etcd.start()
        assert (values(cluster), "etcd answers again" in node.log) == (KEYS, True)


def test_leases_that_all_end_in_a_stall_of_etcd_cost_no_key(etcd_binary):
    with running_etcd(etcd_binary) as etcd, Cluster(etcd.url, *LEASE, *NO_FAILSAFE) as cluster:
        fill(cluster.grow(2))
        etcd.process.send_signal(signal.SIGSTOP)
        time.sleep(5)
        etcd.process.send_signal(signal.SIGCONT)
        eventually(lambda: any("lease has ended" in node.log for node in cluster.nodes))
        assert values(cluster.settle()) == KEYS


def test_first_node_back_from_a_stall_of_all_waits_for_the_others(etcd, new_cluster):
    fill(cluster := new_cluster(3, "--cluster-lease", 6).await_failsafes(etcd))
    ids, prefix = cluster.ids(), f"/hotset/{cluster.name}/nodes/"
    for node in cluster.nodes:
        node.process.send_signal(signal.SIGSTOP)
    try:
        eventually(lambda: len(etcd.keys(prefix)) == 3)  # only the failsafe records
    finally:
        for node in cluster.nodes:
            node.process.send_signal(signal.SIGCONT)
            time.sleep(0.4)
    assert (cluster.settle().ids(), values(cluster)) == (ids, KEYS)


def test_the_clients_of_a_node_that_is_cut_off_from_etcd_go_elsewhere(etcd, new_cluster):
    cluster = new_cluster(1, *LEASE)
    with relaying(etcd.client.base_url.port) as relay:
        lonely = cluster.add("--cluster", f"127.0.0.1:{relay.port}")
        fill(cluster.settle())
        key, tracker, subscriber = cluster.key_of(lonely, "key"), lonely.redis(), lonely.redis()
        tracker.pipeline([("HELLO", 3), ("CLIENT", "TRACKING", "ON"), ("GET", key)])
        subscriber("SUBSCRIBE", "news")
        with RemoteCache(f"redis://{lonely.address}") as cache:
            assert cache[key] == key.encode()
            relay.cut()
            assert (tracker.read(), subscriber.rest()) == ((b"invalidate", None), b"")
            cluster.settle(cluster.nodes[:1])
            assert cache[key] == key.encode()


@pytest.mark.parametrize("fault", ["is full", "has a strange key"])
def test_nodes_go_on_serving_while_etcd(etcd_binary, fault):
    with running_etcd(etcd_binary) as etcd, Cluster(etcd.url) as cluster:
        fill(cluster.grow(1), copies=0)
        (first,) = cluster.nodes
        first.process.send_signal(signal.SIGSTOP)  # so that it has yet to hand anything over
        cluster.add()
        if fault == "is full":
            etcd.call("maintenance/alarm", action="ACTIVATE", alarm="NOSPACE")
        else:
            etcd.put(f"/hotset/{cluster.name}/nodes/strange", b"?")
        first.process.send_signal(signal.SIGCONT)
        eventually(lambda: "no slot can move" in first.log)
        assert first.redis().pipeline(("GET", key) for key in KEYS) == [k.encode() for k in KEYS]


@pytest.mark.soak
def test_a_node_that_starts_again_at_once_replaces_its_ghost(new_cluster):
    cluster, port = new_cluster(2, *LEASE), free_port()
    node = cluster.add("--port", port)
    fill(cluster.settle())
    with witnessing(cluster):
        node.kill()
        cluster.add("--port", port)
        cluster.settle()
    assert values(cluster) == KEYS


@pytest.mark.soak
def test_two_copies_outlast_two_deaths(new_cluster):
    cluster = new_cluster(5, *LEASE, "--replicas", 2)
    fill(cluster, copies=2)
    cluster.nodes[0].kill(), cluster.nodes[3].kill()
    assert values(cluster.settle()) == KEYS


@pytest.mark.soak
@pytest.mark.parametrize("victim", ["joining", "giving"])
@pytest.mark.parametrize("keys", [0, 2000, 60_000])
def test_a_death_in_the_middle_of_a_join(new_cluster, victim, keys):
    cluster = new_cluster(3, *LEASE)
    cluster.client().mset_nonatomic({f"{{{n % 999}}}{n}": b"v" * 500 for n in range(keys + 1)})
    fill(cluster)
    with witnessing(cluster) as witnesses:
        witnesses.watch(joined := cluster.add())
        (joined if victim == "joining" else cluster.nodes[0]).kill()
        cluster.settle()
    assert values(cluster) == KEYS


@pytest.mark.soak
def test_every_node_in_turn_is_killed_and_replaced(new_cluster):
    cluster = new_cluster(3, *LEASE)
    fill(cluster)
    with witnessing(cluster) as witnesses:
        for _ in range(6):
            cluster.living()[0].kill()
            witnesses.watch(cluster.add())
            cluster.settle()
    assert values(cluster) == KEYS
