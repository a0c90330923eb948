import json
import re
import signal
import ssl
from contextlib import suppress

import pytest

from hotset.server.network import tls
from tests.support.authority import Authority
from tests.support.clients import Raw, encode
from tests.support.servers import eventually, refusal, run_hotset

PROTOCOLS = ["redis", "line", "http", "memcached"]


@pytest.fixture
def serve_tls(serve, authority, tmp_path):
    def start(*flags):
        files = ["--tls-cert", "server.pem", "--tls-key", "server.key"]
        server = serve(*files, "--memcached-port", 0, *flags, cwd=tmp_path)
        server.tls = authority.context()
        return server

    return start


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_every_port_speaks_it(serve_tls, version):
    server, value = serve_tls(), b"0123456789" * 1_000_000
    server.tls.maximum_version = version
    redis, subscriber = server.redis(), server.redis()
    replies = redis.pipeline([("SET", "large", value), *[("GET", "large")] * 3, ("KEYS", "*")])
    assert replies == ["OK", value, value, value, [b"large"]]
    assert server.http()("GET", "/v1/cache/large").body == value
    assert server.line()("SET k v") == "OK"
    assert server.memcached()("get k") == "VALUE k 0 1\r\nv\r\nEND"
    subscriber("SUBSCRIBE", "news")
    assert (redis("PUBLISH", "news", "x"), subscriber.read()[2]) == (1, b"x")
    assert (redis("QUIT"), redis.rest()) == ("OK", b"")
    assert server.http()("GET", "/v1/cache/k", Origin="https://elsewhere.example").status == 403


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
def test_older_versions_are_refused(serve_tls):
    server = serve_tls()
    server.tls.set_ciphers("DEFAULT:@SECLEVEL=0")
    server.tls.minimum_version = server.tls.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        server.redis()


def test_plain_text_and_stalled_handshakes_harm_nobody(serve_tls):
    server = serve_tls("--request-timeout", "1s", "--threads", 1)
    redis, strangers = server.redis(), []
    for protocol in PROTOCOLS:
        for data in encode("FLUSHALL"), b"", b"\x16\x03\x01\x02\x00\x01":
            strangers.append(Raw(("127.0.0.1", server.ports[protocol])))
            strangers[-1].send(data)
    assert redis("INCR", "n") == 1
    for stranger in strangers:
        assert b"OK" not in stranger.rest()
        stranger.close()
    eventually(lambda: redis.info()["connected_clients"] == "1")
    assert redis("INCR", "n") == 2


def test_client_certificates(serve_tls, authority, tmp_path):
    server = serve_tls("--tls-ca", "ca.pem")
    (tmp_path / "other").mkdir()
    foreign = Authority(tmp_path / "other").context(with_certificate=True)
    authority.ca.configure_trust(foreign)
    for server.tls in authority.context(), foreign:
        with pytest.raises((ssl.SSLError, ConnectionError)):
            server.redis()("PING")
        with pytest.raises((ssl.SSLError, ConnectionError)):
            server.http()("GET", "/health")
    server.tls = authority.context(with_certificate=True)
    assert (server.redis()("PING"), server.http()("GET", "/health").status) == ("PONG", 200)


@pytest.mark.parametrize("protocol", ["redis", "http"])
def test_failed_handshakes_get_one_warning_in_plain_words(serve_tls, protocol):
    server = serve_tls("--log-level", "debug", "--tls-ca", "ca.pem")
    trusting, server.tls = server.tls, None
    server.raw(protocol).send(encode("PING"))
    eventually(lambda: "it sent plain text" in server.log)
    for server.tls in trusting, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT):
        with suppress(ssl.SSLError, ConnectionError):  # under TLS 1.3 it may learn only later
            server.raw(protocol)
    eventually(lambda: "showed no certificate" in server.log and "does not trust" in server.log)
    assert re.findall(r"WARNING .*TLS with 127.0.0.1:\d+ failed: (.*)", server.log) == [
        "it sent plain text, and this port takes only TLS"
    ]


def test_the_next_warning_counts_the_failures_in_between(caplog, monkeypatch):
    failures = tls.FailureLog()
    for address in "abc":
        failures.note(address, ssl.SSLError())
    monkeypatch.setattr(tls, "_SECONDS_BETWEEN_WARNINGS", 0)
    failures.note("d", ssl.SSLError())
    assert caplog.messages == [
        "TLS with a failed: the connection was closed",
        "TLS with d failed: the connection was closed (2 more failed since the last warning)",
    ]


def test_sighup_reloads_and_a_bad_file_changes_nothing(serve_tls, tmp_path):
    server = serve_tls()
    earlier = server.redis()
    server.tls = Authority(tmp_path).context()
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded" in server.log)
    (tmp_path / "server.key").write_text("")
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: "keeping the old certificates" in server.log)
    assert (earlier("PING"), server.redis()("PING")) == ("PONG", "PONG")
    assert server.http()("GET", "/health").status == 200


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(serve_tls, authority, tmp_path, encoding):
    for name in "server.pem", "server.key", "ca.pem":
        text = "Bag Attributes: é\n\n" + (tmp_path / name).read_text()
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    server = serve_tls("--tls-ca", "ca.pem")
    server.tls = authority.context(with_certificate=True)
    assert server.redis()("PING") == "PONG"


@pytest.mark.usefixtures("authority")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--tls-cert absent.pem", "cannot read absent.pem"),
        ("--tls-cert server.pem", "server.pem holds no private key"),
        ("--tls-cert server.key --tls-key server.pem", "server.key holds no certificate"),
        ("--tls-cert server.pem --tls-key client.key", "the key in client.key is not that of"),
        ("--tls-ca ca.pem", "need --tls-cert"),
    ],
)
def test_a_bad_file_is_named(tmp_path, flags, cause):
    assert cause in refusal(*flags.split(), cwd=tmp_path)


def test_the_tools_take_rediss_urls(serve_tls, tmp_path):
    server = serve_tls("--tls-ca", "ca.pem", "--password", "pw")
    url = ["-u", f"rediss://:pw@127.0.0.1:{server.ports['redis']}/2"]
    files = ["--cacert", "ca.pem", "--cert", "client.pem", "--key", "client.key"]

    def run(tool, *words):
        result = run_hotset(tool, *url, *words, cwd=tmp_path, text=True)
        return result.stdout + result.stderr

    assert run("cli", *files, "INCR", "n") == "1\n"
    assert "1 key" in run("top", *files, "-i", "10ms")
    load = "--json --requests 500 --keyspace 50 --pipeline 20 --value-size 100kb"
    assert json.loads(run("bench", *files, *load.split()))["misses"] == 0
    assert "--cacert names its authority" in run("cli", "PING")
    assert "cannot connect" in run("cli", *files[:2], "PING")


@pytest.mark.parametrize("words", ["cli PING", "top --once", "bench", "cluster status"])
def test_a_tool_without_tls_is_told_of_it(serve_tls, words):
    tool, *rest = words.split()
    assert "--tls" in run_hotset(tool, "-p", serve_tls().ports["redis"], *rest, text=True).stderr
