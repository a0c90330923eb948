"""etcd dies, stalls, and comes back with less than it had."""

import re
import signal
import time

import pytest

from tests.cluster.test_failures import KEYS, fill, values
from tests.cluster.witnesses import witnessing
from tests.support.clusters import Cluster, running_etcd
from tests.support.relay import relaying
from tests.support.servers import eventually, free_port

pytestmark = pytest.mark.slow

LEASE = 4


@pytest.fixture
def etcd(etcd_binary):
    with running_etcd(etcd_binary, "--bcrypt-cost", 4) as running:
        yield running


@pytest.fixture
def cluster(etcd):
    with Cluster(etcd.url, "--cluster-lease", LEASE) as cluster:
        fill(cluster.grow(2).await_failsafes(etcd))
        yield cluster


def health(node):
    return node.http()("GET", "/health").status


@pytest.mark.parametrize("fault", ["dies", "stalls until every lease has ended"])
def test_nodes_serve_without_a_break_while_etcd(etcd, cluster, fault):
    ids, node = cluster.ids(), cluster.nodes[0]
    client, subscriber, key = node.redis(), node.redis(), cluster.key_of(node, "key")
    subscriber("SUBSCRIBE", "news")  # which would be closed at any break
    with witnessing(cluster) as witnesses:
        etcd.kill() if fault == "dies" else etcd.process.send_signal(signal.SIGSTOP)
        time.sleep(LEASE + 1)
        witnesses.see_progress()
        assert (health(node), cluster.status(node)["is_frozen"]) == (200, True)
        assert b"hotset_cluster_frozen 1.0" in node.http()("GET", "/metrics").body
        assert client("CLUSTER", "DRAIN").startswith("CLUSTERDOWN no slot can move")
        etcd.start() if fault == "dies" else etcd.process.send_signal(signal.SIGCONT)
        eventually(lambda: all("etcd answers again" in each.log for each in cluster.nodes))
    assert (client("GET", key), subscriber("PING")) == (key.encode(), [b"pong", b""])
    assert (cluster.ids(), cluster.status(node)["is_frozen"]) == (ids, False)
    cluster.nodes[1].kill()
    assert values(cluster.settle()) == KEYS


def test_a_death_while_etcd_is_down_stops_the_others_until_it_is_back(etcd, cluster):
    first, second = cluster.nodes
    etcd.kill()
    eventually(lambda: "serving without etcd" in first.log)
    second.kill()
    eventually(lambda: f"since {second.address} does not agree" in first.log)
    assert health(first) == 503
    etcd.start()
    assert values(cluster.settle()) == KEYS


def test_a_node_can_be_stopped_while_etcd_is_down(etcd, cluster):
    etcd.kill()
    eventually(lambda: "serving without etcd" in cluster.nodes[0].log)
    cluster.nodes[0].process.terminate()
    assert cluster.nodes[0].process.wait(20) == 0


def test_new_nodes_replace_a_cluster_whose_processes_were_all_killed(cluster):
    for node in cluster.nodes:
        node.kill()
    assert cluster.grow(1).client().set("k", "v")


def test_a_node_that_takes_over_a_live_nodes_address_gets_none_of_its_slots(etcd):
    """As behind a Kubernetes Service, or with a host name that passes to a replacement."""
    with (
        relaying(etcd.client.base_url.port) as to_etcd,
        relaying(port := free_port()) as service,
        Cluster(etcd.url, "--cluster-lease", 2, "--advertise", f"127.0.0.1:{service.port}") as both,
    ):
        old = both.add("--cluster", f"127.0.0.1:{to_etcd.port}", "--port", port)
        both.settle().await_failsafes(etcd)
        to_etcd.cut()
        service.redirect(port := free_port())
        eventually(lambda: len(etcd.keys(f"/hotset/{both.name}/nodes/")) == 1)  # its record
        new = both.add("--port", port)
        eventually(lambda: "may be serving without etcd" in new.log)
        assert old.redis()("SET", "k", "old") == "OK"
        assert new.redis()("SET", "k", "new") != "OK"
        old.kill()
        assert both.settle().living() == [new]


@pytest.mark.soak
def test_serving_without_etcd_ends_before_the_long_lease_could(etcd):
    with Cluster(etcd.url, "--cluster-lease", LEASE, "--cluster-failsafe", "10s") as cluster:
        (node,) = cluster.grow(1).await_failsafes(etcd).nodes
        etcd.kill()
        eventually(lambda: "outlasted --cluster-failsafe" in node.log)
        assert ("serving without etcd" in node.log, health(node)) == (True, 503)


def test_no_node_keeps_a_failsafe_record_beside_one_that_has_no_failsafe(etcd, cluster):
    other = cluster.add("--cluster-failsafe", "off")
    eventually(lambda: not etcd.keys(f"/hotset/{cluster.name}/nodes/failsafe/"))
    other.process.terminate()
    assert other.process.wait(30) == 0
    cluster.await_failsafes(etcd)


def test_nodes_come_back_after_etcd_is_restored_with_authentication_on(etcd):
    etcd.require_password("secret")
    etcd.back_up()
    for _ in range(300):  # so that the nodes' tokens name a place far beyond the backup's log
        etcd.call("auth/authenticate", name="root", password="secret")
    with Cluster(etcd.url.replace("//", "//root:secret@"), "--cluster-lease", LEASE) as cluster:
        ids = cluster.grow(2).ids()
        etcd.kill()
        etcd.restore()
        etcd.start()
        eventually(lambda: all(node.log.count("joined cluster") == 2 for node in cluster.nodes), 40)
        assert cluster.settle().client().set("k", "v")
        assert not set(ids) & set(cluster.ids())


@pytest.mark.soak
def test_a_backup_with_an_older_map_gives_no_slot_two_writers(etcd):
    with Cluster(etcd.url, "--cluster-lease", LEASE) as cluster:
        (first,) = cluster.grow(1).await_failsafes(etcd).nodes
        etcd.back_up()
        with relaying(etcd.client.base_url.port) as relay:
            second = cluster.add("--cluster", f"127.0.0.1:{relay.port}")
            key = cluster.settle().await_failsafes(etcd).key_of(second)
            relay.cut()
            etcd.kill()
            eventually(lambda: all("serving without etcd" in node.log for node in cluster.nodes))
            etcd.restore()  # in which the first node has every slot
            etcd.start()

            def has_taken_over():
                try:
                    return first.redis()("SET", key, "new") == "OK"
                except ConnectionError:
                    return False

            eventually(has_taken_over, 30)
            assert second.redis()("GET", key).startswith("CLUSTERDOWN")


@pytest.mark.soak
def test_a_node_that_reaches_etcd_again_keeps_its_promise(etcd):
    """The lease is long, so that a takeover could be over well before the promise has run out."""
    port = etcd.client.base_url.port
    with (
        relaying(port) as near,
        relaying(port) as far,
        Cluster(etcd.url, "--cluster-lease", 10) as cluster,
    ):
        first, second = (cluster.add("--cluster", f"127.0.0.1:{r.port}") for r in (near, far))
        key = cluster.settle().await_failsafes(etcd).key_of(second)
        near.cut(), far.cut()
        eventually(lambda: len(etcd.keys(f"/hotset/{cluster.name}/nodes/")) == 2, 30, 0.1)
        taker, giver = first.redis(), second.redis()
        assert giver("SET", key, "old") == "OK"
        near.mend()
        eventually(lambda: taker("SET", key, "new") == "OK", 30)
        assert str(giver("GET", key)).startswith("CLUSTERDOWN")


def test_the_cause_of_an_outage_is_logged_once_each_time_that_it_changes(etcd):
    with Cluster(f"{etcd.url},127.0.0.1:{free_port()}", "--cluster-lease", LEASE) as cluster:
        (node,) = cluster.grow(1).nodes
        complaint = f"cannot renew the lease: etcd at {etcd.url}: "
        etcd.process.send_signal(signal.SIGSTOP)
        eventually(lambda: f"{complaint}it did not answer" in node.log)
        etcd.kill()
        eventually(lambda: node.log.count(complaint) > 1)
        time.sleep(1.5)  # for several more attempts at each URL
        causes = re.findall(r"cannot renew the lease: (.*)", node.log)
        assert len(causes) == len(set(causes))
