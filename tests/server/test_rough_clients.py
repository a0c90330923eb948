"""Clients that are slow, greedy, broken or many, and that must harm nobody else."""

import resource
import socket
import struct
from contextlib import suppress
from pathlib import Path

import pytest

from hotset.engine.named.opening import open_store
from tests.support.clients import encode
from tests.support.servers import eventually
from tests.support.workers import churn, stop_until, workers

MIB = 1024**2
GETS = {
    "redis": encode("GET", "big"),
    "line": b"GET big\n",
    "http": b"GET /v1/cache/big HTTP/1.1\r\n\r\n",
}


def connections(redis):
    return int(redis.info()["connected_clients"])


@pytest.mark.parametrize("protocol", GETS)
def test_a_client_that_never_reads_costs_little_and_is_dropped(serve, protocol):
    server = serve("--request-timeout", "500ms")
    redis = server.redis()
    redis("SET", "big", b"v" * MIB)
    greedy = server.raw(protocol)
    greedy.send(GETS[protocol] * 2000)
    greedy.stream.peek(1)
    eventually(lambda: connections(redis) == 1)
    assert int(redis.info()["keyspace_hits"]) < 100


def test_a_client_that_only_writes_is_dropped_at_the_limit(serve):
    server = serve("--max-unread", "1MiB")
    server.redis()("SET", "big", b"v" * MIB)
    with pytest.raises(ConnectionError):
        server.raw("redis").send(GETS["redis"] * 3_000_000)
    assert server.redis()("PING") == "PONG"


def test_a_whole_pipeline_can_be_written_before_any_reading(redis):
    value = b"v" * 10_000
    replies = redis.pipeline([("SET", "k", value), ("GET", "k")] * 4000)
    assert replies == ["OK", value] * 4000


def test_a_declared_length_allocates_nothing(serve):
    server = serve()
    redis = server.redis()
    before = server.resident_bytes()
    for _ in range(50):
        server.raw("redis").send(b"*1000000\r\n$3\r\nSET\r\n$500000000\r\nx")
        server.raw("http").send(b"PUT /v1/cache/k HTTP/1.1\r\nContent-Length: 60000000\r\n\r\nx")
    eventually(lambda: connections(redis) == 101)
    assert server.resident_bytes() - before < 30 * MIB


@pytest.mark.parametrize(
    ("protocol", "start", "error"),
    [
        ("redis", b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9999\r\n", b"-ERR "),
        ("line", b"SET k ", b"ERR "),
        ("http", b"GET /health HTTP/1.1\r\nX: ", b"HTTP/1.1 408"),
        ("http", b"PUT /v1/cache/k HTTP/1.1\r\nContent-Length: 9999\r\n\r\n", b"HTTP/1.1 408"),
    ],
)
def test_a_request_that_trickles_in_is_timed_out(serve, protocol, start, error):
    server = serve("--request-timeout", "200ms")
    idle, slow = server.redis(), server.raw(protocol)
    slow.send(start)

    def trickle():
        slow.send(b"x")
        slow.socket.setblocking(False)
        with suppress(BlockingIOError):
            return slow.socket.recv(1000)

    reply = eventually(trickle)
    assert reply.startswith(error)
    assert b"not finished within 200ms" in reply
    assert idle("EXISTS", "k") == 0


@pytest.mark.parametrize("protocol", GETS)
def test_an_idle_timeout_closes_silent_connections(serve, protocol):
    assert serve("--idle-timeout", "100ms").raw(protocol).rest() == b""


@pytest.mark.parametrize(
    ("protocol", "head", "error"),
    [
        ("redis", b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$30000000\r\n", b"max-value-size"),
        ("line", b"SET k ", b"max-line-size"),
        ("http", b"PUT /v1/cache/k HTTP/1.1\r\nContent-Length: 30000000\r\n\r\n", b"max-body-size"),
    ],
)
def test_a_client_that_sends_all_of_an_oversized_request_gets_its_error(
    serve, protocol, head, error
):
    server = serve("--max-value-size", "1MiB", "--max-body-size", "1MiB")
    redis, sender = server.redis(), server.raw(protocol)
    redis("SET", "k", "old")
    sender.send(head + b"v" * 30_000_000)
    assert error in sender.rest()
    assert redis("GET", "k") == b"old"


@pytest.mark.parametrize("protocol", GETS)
def test_a_client_that_half_closes_gets_all_its_replies(server, redis, protocol):
    redis("SET", "big", b"v" * MIB)
    client = server.raw(protocol)
    client.send(GETS[protocol] * 30)
    client.socket.shutdown(socket.SHUT_WR)
    assert client.rest().count(b"v" * MIB) == 30


def test_clients_may_vanish_at_any_point(server, redis):
    redis.pipeline([("SET", "big", b"v" * MIB), *(("SET", n, n) for n in range(5000))])
    for protocol, request in [
        *GETS.items(),
        ("redis", encode("KEYS", "*")),
        ("line", b"SET big cut"),
    ]:
        for length in 0, len(request) // 2, len(request):
            client = server.raw(protocol)
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.send(request[:length])
            client.close()
    eventually(lambda: connections(redis) == 1)
    assert redis("STRLEN", "big") == MIB


def test_a_request_with_very_many_words_is_read_in_linear_time(redis):
    assert redis("EXISTS", *[b"k"] * 1_000_000) == 0


def test_connections_past_the_limit_are_told_so(serve):
    server = serve("--max-connections", "2")
    redis, http = server.redis(), server.http()
    assert (redis("PING"), http("GET", "/health").status) == ("PONG", 200)
    for protocol in GETS:
        assert b"max number of clients" in server.raw(protocol).rest()
    assert redis.info()["rejected_connections"] == "3"
    http.close()
    eventually(lambda: connections(redis) == 1)
    assert server.line()("PING") == "PONG"


def test_the_limit_on_connections_fits_the_limit_on_open_files(serve):
    server = serve(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (50, 100)))
    assert server.redis().info()["maxclients"] == "62"
    assert "ulimit -n" in server.log


def test_running_out_of_descriptors_only_delays_newcomers(serve):
    server = serve()
    redis, http, pid = server.redis(), server.http(), server.process.pid
    assert (redis("PING"), http("GET", "/health").status) == ("PONG", 200)
    in_use = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (in_use, limits[1]))
    newcomers = [server.redis() for _ in range(10)]
    eventually(lambda: "new connections must wait" in server.log)
    assert (redis("SET", "k", "v"), redis("KEYS", "*"), connections(redis)) == ("OK", [b"k"], 2)
    assert http("PUT", "/v1/cache/k", "é".encode("cp437"), Content_Type="text/plain").status == 204
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert [client("PING") for client in newcomers] == ["PONG"] * 10


@pytest.mark.usefixtures("store_dir")
def test_a_stopped_process_costs_the_server_one_wait_and_not_one_a_request(serve):
    store = open_store("app", max_bytes=4 * MIB, shards=1)
    server = serve("--name", "app")
    redis = server.redis()
    with workers(churn, (1, 10**7, (1_000_000,))) as (worker,):
        reply = stop_until(worker, store, lambda: redis("GET", "absent"))
        assert reply.startswith("BUSY another process has held")
        assert {reply[:4] for reply in redis.pipeline([("GET", "absent")] * 100)} == {"BUSY"}
        assert server.http()("GET", "/v1/cache/absent").status == 503
    assert redis("GET", "absent") is None
