"""Each node has a network namespace, and nftables cuts it off from some of the others."""

import os
import subprocess
import time
from contextlib import ExitStack

import pytest

from tests.cluster.witnesses import witnessing
from tests.support.clusters import SLOTS, Cluster, running_etcd
from tests.support.servers import HOTSET, eventually

pytestmark = pytest.mark.soak

# A range that is set aside for tests of networks. Clients and etcd are at .1, on the bridge.
BRIDGE = "198.18.77.1"
LEASE = 3


def run(line, **options):
    subprocess.run(line.split(), check=True, text=True, **options)


class Network:
    def __init__(self, cleanup):
        self._cleanup, self._name, self._spaces = cleanup, f"hs{os.getpid()}", {}
        run(f"ip link add {self._name} type bridge")
        cleanup.callback(run, f"ip link delete {self._name}")
        run(f"ip address add {BRIDGE}/24 dev {self._name}")
        run(f"ip link set {self._name} up")

    def add_host(self):
        number = len(self._spaces) + 2
        host, space = f"198.18.77.{number}", f"{self._name}n{number}"
        run(f"ip netns add {space}")
        self._cleanup.callback(run, f"ip netns delete {space}")
        run(f"ip link add {space} type veth peer name eth0 netns {space}")
        self._cleanup.callback(run, f"ip link delete {space}")
        run(f"ip link set {space} master {self._name} up")
        for words in f"address add {host}/24 dev eth0", "link set eth0 up", "link set lo up":
            run(f"ip -n {space} {words}")
        self._spaces[host] = space
        return host

    def add_node(self, cluster, *, cut_from=(), in_place_of=None, verdict="drop"):
        host = in_place_of.host if in_place_of else self.add_host()
        if cut_from:
            self._drop(host, [f"ip daddr {peer.host} {verdict}" for peer in cut_from])
        port = in_place_of.ports["redis"] if in_place_of else 0
        command = ["ip", "netns", "exec", self._spaces[host], *HOTSET]
        return cluster.add("--host", "0.0.0.0", "--port", port, host=host, command=command)

    def cut(self, node, *, peers=(), etcd_port=None):
        """Clients still reach it."""
        rules = [f"ip daddr {peer.host} drop" for peer in peers]
        rules += [f"ip daddr {BRIDGE} tcp dport {etcd_port} drop"] if etcd_port else []
        self._drop(node.host, rules)

    def _drop(self, host, rules):
        chain = f"chain out {{ type filter hook output priority 0; {'; '.join(rules)}; }}"
        run(
            f"ip netns exec {self._spaces[host]} nft -f -",
            input=f"table ip cut {{\n{chain}\n}}",
        )

    def heal(self, node):
        run(f"ip netns exec {self._spaces[node.host]} nft delete table ip cut")


@pytest.fixture
def failsafe():
    """Longer than any test, so that none passes by waiting it out."""
    return "1h"


@pytest.fixture
def parts(etcd_binary, program, failsafe):
    program("nft", "nftables"), program("ip", "iproute2")
    with ExitStack() as cleanup:
        network = Network(cleanup)
        etcd = cleanup.enter_context(running_etcd(etcd_binary, host=BRIDGE))
        flags = "--cluster-lease", LEASE, "--cluster-failsafe", failsafe, "--no-auth"
        cluster = cleanup.enter_context(Cluster(etcd.url, *flags))
        for _ in range(3):
            network.add_node(cluster)
        yield network, cluster.settle().await_failsafes(etcd), etcd.client.base_url.port


@pytest.mark.parametrize("from_peers_too", [False, True])
def test_a_node_that_is_cut_off_from_etcd_stops_before_another_starts(parts, from_peers_too):
    network, cluster, etcd_port = parts
    lonely, *others = cluster.nodes
    key = cluster.key_of(lonely)
    assert lonely.redis().pipeline([("SET", key, "old"), ("WAIT", 1, 0)]) == ["OK", 1]
    with witnessing(cluster) as witnesses:
        network.cut(lonely, peers=others * from_peers_too, etcd_port=etcd_port)
        cluster.settle(others)
        witnesses.see_progress()
        assert lonely.redis()("GET", key).startswith("CLUSTERDOWN")
        assert others[0].line()(f"DEL {key}") == "OK"
        network.heal(lonely)
        cluster.settle()
    assert (cluster.owner_of(key), lonely.redis()("GET", key)) == (lonely, None)


def test_nodes_that_reach_only_etcd_go_on_but_confirm_nothing(parts):
    network, cluster, _ = parts
    lonely, *others = cluster.nodes
    client, key = lonely.redis(), cluster.key_of(lonely)
    with witnessing(cluster):
        network.cut(lonely, peers=others)
        assert client.pipeline([("SET", key, "new"), ("WAIT", 1, 500)]) == ["OK", 0]
        network.heal(lonely)
        assert client("WAIT", 1, 15_000) == 1
    lonely.kill()
    assert cluster.settle().client().get(key) == b"new"


def test_a_copy_that_has_long_been_cut_off_does_not_take_over(parts):
    network, cluster, _ = parts
    lonely, *others = cluster.nodes
    client, key = lonely.redis(), cluster.key_of(lonely)
    assert client.pipeline([("SET", key, "old"), ("WAIT", 1, 0)]) == ["OK", 1]
    network.cut(lonely, peers=others)
    assert client("DEL", key) == 1
    (before,) = [node for node in cluster.status(lonely)["nodes"] if node["is_self"]]
    left = SLOTS - before["slots"] - before["copied_slots"]
    eventually(lambda: sum(n["copied_slots"] for n in cluster.status(lonely)["nodes"]) == left, 30)
    lonely.kill()
    assert cluster.settle().client().get(key) is None


def cut_all_from_etcd(network, cluster, etcd_port, witnesses):
    """etcd stays up, and so ends all their leases."""
    for node in cluster.nodes:
        network.cut(node, etcd_port=etcd_port)
    time.sleep(LEASE + 1)
    witnesses.see_progress()
    assert all(cluster.status(node)["is_frozen"] for node in cluster.nodes)


def is_down(node):
    return node.redis()("CLUSTER", "INFO").startswith(b"cluster_state:fail")


@pytest.mark.parametrize("verdict", ["accept", "drop", "reject"])
def test_a_new_node_takes_nothing_from_nodes_that_serve_without_etcd(parts, verdict):
    """The verdict is on its packets to them. If they are rejected, its connections are refused."""
    network, cluster, etcd_port = parts
    frozen, ids = list(cluster.nodes), cluster.ids()
    with witnessing(cluster) as witnesses:
        cut_all_from_etcd(network, cluster, etcd_port, witnesses)
        new = network.add_node(cluster, cut_from=frozen, verdict=verdict)
        witnesses.watch(new)
        eventually(lambda: "may be serving without etcd" in new.log, 40)
        witnesses.see_progress()
        assert new.address not in witnesses.writers()
        for node in cluster.nodes:
            network.heal(node)
        cluster.settle()
    assert cluster.ids()[:3] == ids


@pytest.mark.parametrize("from_peers", [False, True])
def test_a_node_that_alone_reaches_etcd_again_takes_over_after_the_rest_stop(parts, from_peers):
    network, cluster, etcd_port = parts
    *others, lucky = cluster.nodes  # the youngest, which the others have seen for the least time
    key = cluster.key_of(others[0])
    with witnessing(cluster, copies=0) as witnesses:
        cut_all_from_etcd(network, cluster, etcd_port, witnesses)
        network.heal(lucky)
        if from_peers:
            network.cut(lucky, peers=others)
        eventually(lambda: lucky.redis()("SET", key, "new") == "OK", 30)
        assert others[0].redis()("GET", key).startswith("CLUSTERDOWN")
        witnesses.see_progress()
        for node in cluster.nodes if from_peers else others:
            network.heal(node)
        cluster.settle()


def test_a_node_that_restarts_and_alone_reaches_etcd_waits_for_the_rest_to_stop(parts):
    network, cluster, etcd_port = parts
    first, *others = cluster.nodes
    key = cluster.key_of(others[0])
    with witnessing(cluster, copies=0) as witnesses:
        cut_all_from_etcd(network, cluster, etcd_port, witnesses)
        first.kill()
        network.heal(first)
        # Its witness goes on, since the address is the same.
        again = network.add_node(cluster, cut_from=others, in_place_of=first)
        eventually(lambda: again.redis()("SET", key, "new") == "OK", 30)
        assert others[0].redis()("GET", key).startswith("CLUSTERDOWN")
        witnesses.see_progress()
        for node in again, *others:
            network.heal(node)
        cluster.settle()


def test_a_node_that_restarts_twice_still_finds_its_first_process_gone(parts):
    network, cluster, _ = parts
    for node in cluster.nodes:
        node.kill()
    time.sleep(LEASE + 1)
    network.add_node(cluster, in_place_of=cluster.nodes[0]).kill()  # within a lease
    network.add_node(cluster, in_place_of=cluster.nodes[0])
    assert cluster.settle().client().set("k", "v")


@pytest.mark.parametrize("failsafe", ["15s"])
@pytest.mark.parametrize("fate", ["killed", "serving without etcd"])
def test_a_node_on_a_new_machine_takes_over_once_the_failsafe_is_over(parts, fate):
    network, cluster, etcd_port = parts
    old = list(cluster.nodes)
    with witnessing(cluster, copies=0) as witnesses:
        for node in old:
            node.kill() if fate == "killed" else network.cut(node, etcd_port=etcd_port)
        witnesses.watch(new := network.add_node(cluster, cut_from=old))
        cluster.settle([new])
        assert all(is_down(node) for node in cluster.living() if node is not new)
    writes = [write for each in witnesses.writes.values() for write in each]
    first = min(write.ended for write in writes if write.node == new.address)
    assert all(write.began < first for write in writes if write.node != new.address)


def test_without_etcd_all_nodes_stop_while_one_is_cut_off(parts):
    network, cluster, etcd_port = parts
    lonely, *others = cluster.nodes
    with witnessing(cluster) as witnesses:
        cut_all_from_etcd(network, cluster, etcd_port, witnesses)
        network.cut(lonely, peers=others)
        eventually(lambda: all(map(is_down, cluster.nodes)))
        network.heal(lonely)
        network.cut(lonely, etcd_port=etcd_port)
