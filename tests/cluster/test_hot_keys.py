"""Full stores, in which the keys that are read were written before all the others."""

import itertools
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from tests.support.clients import Resp
from tests.support.clusters import Cluster
from tests.support.servers import eventually, free_port

pytestmark = pytest.mark.slow

SIZE = "--max-bytes", "16MiB"
VALUE = b"v" * 4000
HOT = [f"hot{number}" for number in range(800)]  # an eighth of what three such nodes hold
POLICIES = ["lru", "lfu", "tinylfu"]


class Traffic:
    """Sends each request to all the nodes, of which one serves it. Hot keys are written once."""

    def __init__(self, nodes):
        self._nodes, self._numbers = nodes, itertools.count()
        self._send([("SET", key, VALUE) for key in HOT])

    def fill(self, count):
        for _ in range(count // 500):
            self.read_hot_keys()
            self._send([("SET", f"cold{next(self._numbers)}", VALUE) for _ in range(500)])
        return self

    def read_hot_keys(self):
        """The share of them that is there."""
        replies = self._send([("GETRANGE", key, 0, 0) for key in HOT])
        return sum(b"v" in each for each in zip(*replies, strict=True)) / len(HOT)

    @contextmanager
    def going_on(self):
        is_done = threading.Event()

        def run():
            while not is_done.wait(0.1):
                self.fill(500)

        (thread := threading.Thread(target=run)).start()
        try:
            yield
        finally:
            is_done.set()
            thread.join()

    def _send(self, commands):
        replies = []
        for node in self._nodes():
            with suppress(OSError):
                client = Resp((node.host, node.ports["redis"]))
                try:
                    replies.append(client.pipeline(commands))
                finally:
                    client.close()
        return replies


def evictions(node):
    return int(node.redis().info()["evicted_keys"])


@contextmanager
def full_cluster(etcd, policy):
    with Cluster(etcd.url, *SIZE, "--policy", policy, "--cluster-lease", 4) as cluster:
        for _ in range(3):
            cluster.add("--port", free_port())
        traffic = Traffic(cluster.settle().living).fill(10_000)
        assert all(map(evictions, cluster.nodes))
        assert traffic.read_hot_keys() >= 0.99
        yield cluster, traffic


def restart_each(cluster):
    for node in cluster.living():
        node.process.terminate()
        assert node.process.wait(60) == 0
        cluster.add("--port", node.ports["redis"])
        cluster.settle()


def by_policy(test):
    """All but the default policy are left to the soak tests."""
    others = (pytest.param(policy, marks=pytest.mark.soak) for policy in POLICIES[1:])
    return pytest.mark.parametrize("policy", [POLICIES[0], *others])(test)


@by_policy
def test_hot_keys_outlast_a_rolling_restart_of_a_full_cluster(etcd, policy, record_property):
    with full_cluster(etcd, policy) as (cluster, traffic):
        restart_each(cluster)
        record_property("kept", kept := traffic.read_hot_keys())
    assert kept >= 0.99


@pytest.mark.soak
@pytest.mark.parametrize("policy", POLICIES)
def test_hot_keys_outlast_a_rolling_restart_under_traffic(etcd, policy, record_property):
    with full_cluster(etcd, policy) as (cluster, traffic):
        with traffic.going_on():
            restart_each(cluster)
        record_property("kept", kept := traffic.read_hot_keys())
    assert kept >= 0.99


@by_policy
def test_hot_keys_outlast_a_kill_in_a_full_cluster(etcd, policy, record_property):
    with full_cluster(etcd, policy) as (cluster, traffic):
        cluster.nodes[0].kill()
        cluster.settle()
        record_property("kept", kept := traffic.read_hot_keys())
    assert kept >= 0.97  # of all of them, and a third were that node's


def hot_keys_on(replica):
    """EXISTS is no use of a key. A replica that is copying a snapshot has none to give."""
    client = replica.redis()
    try:
        count = client("EXISTS", *HOT)
        return 0 if str(count).startswith("LOADING") else count
    finally:
        client.close()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_promoted_replica_keeps_its_primarys_hot_keys(serve, policy):
    primary = serve(*SIZE, "--policy", policy)
    replica = serve("--max-bytes", "12MiB", "--policy", policy, "--replica-of", primary.address)
    traffic = Traffic(lambda: [primary]).fill(8000)
    eventually(lambda: traffic.read_hot_keys() and hot_keys_on(replica) >= 0.99 * len(HOT))
    for _ in range(20):  # they may be there and yet be next to go, until a later report arrives
        traffic.read_hot_keys()
        assert primary.redis()("WAIT", 1, 0) == 1
        time.sleep(0.1)
    primary.kill()
    client, evicted = replica.redis(), evictions(replica)
    assert client("REPLICAOF", "NO", "ONE") == "OK"
    client.pipeline(("SET", f"new{number}", VALUE) for number in range(800))
    assert evictions(replica) > evicted + 500
    assert hot_keys_on(replica) >= 0.99 * len(HOT)


def test_a_key_that_replicas_have_evicted_comes_back_whole_once_it_is_read(serve):
    primary = serve("--memcached-port", 0)
    middle = serve("--max-entries", 500, "--replica-of", primary.address)
    last = serve("--max-entries", 500, "--replica-of", middle.address, "--memcached-port", 0)
    client, copy = primary.redis(), last.redis()
    assert primary.memcached()("set old 7 600 1\r\nv") == "STORED"
    eventually(lambda: copy("EXISTS", "old") == 1)
    client.pipeline(("SET", number, "v") for number in range(3000))
    eventually(lambda: copy("EXISTS", "old") == 0)
    eventually(lambda: client("GET", "old") and copy("EXISTS", "old") == 1)
    assert last.memcached()("get old") == "VALUE old 7 1\r\nv\r\nEND"
    assert 500 < copy("TTL", "old") <= 600
