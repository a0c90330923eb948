"""Settings, and getting into etcd."""

import subprocess
from pathlib import Path

import pytest

from hotset.cluster.membership.etcd import revokes_live_leases
from hotset.cluster.membership.schema import unpack_map, unpack_member
from hotset.cluster.membership.view import View
from tests.support.clusters import SLOTS, Cluster, running_etcd
from tests.support.servers import FREE_PORTS, HOTSET, free_port, refusal

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--replicas 2", "--replicas needs --cluster"),
        ("--cluster redis://u:secret@127.0.0.1:1", "--cluster: it must look like http"),
        ("--cluster 127.0.0.1:1 --name app", "does not go with --name"),
        ("--cluster 127.0.0.1:1 --data-dir data", "does not go with --data-dir"),
        ("--cluster 127.0.0.1:1 --port off", "needs the Redis protocol"),
        ("--cluster 127.0.0.1:1 --cluster-name a/b", "--cluster-name: 'a/b' is not"),
        ("--cluster 127.0.0.1:1 --cluster-ca absent.pem", "absent.pem"),
    ],
)
def test_settings_that_cannot_work_are_refused(flags, cause, tmp_path):
    error = refusal(*flags.split(), cwd=tmp_path)
    assert (cause in error, "secret" in error, list(tmp_path.iterdir())) == (True, False, [])


def test_a_node_waits_for_etcd_and_can_be_stopped_meanwhile():
    command = [*HOTSET, "serve", *FREE_PORTS, "--cluster", f"127.0.0.1:{free_port()}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        first_line = process.stderr.readline()
        process.terminate()
        assert "cannot join the cluster yet: etcd at http://127.0.0.1" in first_line
        assert (process.wait(20), "Traceback" in process.stderr.read()) == (0, False)


def test_any_of_etcds_urls_will_do_and_clients_get_the_advertised_address(etcd):
    with Cluster(f"127.0.0.1:{free_port()},{etcd.url}") as cluster:
        node = cluster.add("--advertise", "localhost")
        address = [b"localhost", node.ports["redis"]]
        assert [(a, b, at[:2]) for a, b, at in node.redis()("CLUSTER", "SLOTS")] == [
            (0, SLOTS - 1, address)
        ]


@pytest.mark.parametrize(
    ("versions", "expected"),
    [("3.3.27 3.4.0 3.4.30 3.5.0-rc.1 3.5.12", True), ("3.4.31 3.5.13 3.6.0 4.0.0 unknown", False)],
)
def test_which_releases_of_etcd_can_revoke_a_live_lease(versions, expected):
    assert set(map(revokes_live_leases, versions.split())) == {expected}


def test_a_node_warns_of_an_etcd_that_can_revoke_a_live_lease(etcd, new_cluster):
    version, (node,) = etcd.client.get("/version").json()["etcdserver"], new_cluster(1).nodes
    assert (f"is version {version}, which can revoke" in node.log) == revokes_live_leases(version)


def test_tls_and_passwords_on_every_link(etcd_binary, authority, tmp_path):
    files = "--cert-file", tmp_path / "server.pem", "--key-file", tmp_path / "server.key"
    with running_etcd(etcd_binary, *files, "--bcrypt-cost", 4, tls=authority.context()) as etcd:
        etcd.require_password("p@ss")
        url, trust = etcd.url.replace("//", "//root:p%40ss@"), ("--cluster-ca", tmp_path / "ca.pem")
        assert "its certificate fails" in refusal("--cluster", url)
        assert "authentication failed" in refusal("--cluster", url.replace("%40", "a"), *trust)
        tls = "--tls-cert", files[1], "--tls-key", files[3], "--tls-ca", trust[1]
        with Cluster(url, *trust, *tls, "--password", "open") as cluster:
            cluster.password, cluster.tls = "open", authority.context(with_certificate=True)
            first, second = cluster.grow(2).nodes
            line = first.line()
            assert {line("AUTH open"), *(line(f"SET k{n} v") for n in range(20))} == {"OK"}
            etcd.kill()
            etcd.start()  # which ends its tokens
            first.process.terminate()
            assert first.process.wait(30) == 0
            words = [("AUTH", "open"), ("DBSIZE",), ("CONFIG", "GET", "cluster")]
            assert second.redis().pipeline(words) == ["OK", 20, [b"cluster", etcd.url.encode()]]
            assert "p%40ss" not in first.log + first.banner


@pytest.mark.parametrize(
    ("document", "cause"), [(b'{"version":2}', "format version 2"), (b"[", "is not hotset's")]
)
def test_a_map_that_cannot_be_read_is_left_alone(etcd, document, cause):
    name = Cluster(etcd.url).name
    etcd.put(f"/hotset/{name}/map", document)
    assert cause in refusal("--cluster", etcd.url, "--cluster-name", name)


def test_a_map_in_format_1_opens_and_its_slots_belong_where_they_did(etcd):
    lines = (FIXTURES / "nodes-1.jsonl").read_bytes().splitlines()
    members = {member.id: member for member in (unpack_member("", line) for line in lines)}
    stored = (FIXTURES / "map-1.json").read_bytes()
    assert View(members=members, assignments=unpack_map("", stored)).is_settled
    with Cluster(etcd.url) as cluster:
        etcd.put(f"/hotset/{cluster.name}/map", stored)
        assert cluster.grow(1).client().set("k", "v")
