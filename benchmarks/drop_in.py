"""The server's CPU time for what applications use besides GET and SET, beside the originals'."""

import itertools
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import trustme

from benchmarks import servers
from benchmarks.drivers import CLIENTS, KEY, fill
from benchmarks.results import Row, cost_row, interleaved, ratio_row
from benchmarks.servers import Server
from hotset.cli.bench.traffic import Traffic
from hotset.cli.cli.resp import encode_command
from hotset.units import format_seconds

_KEYS = 100_000
_VALUE = b"x" * 100
_SUBSCRIBERS = 100
_RELEASE = (
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0"
)


def _row(measure: str, target: float | None, *contenders: Callable[[], float]) -> Row:
    ours, peers = interleaved(*contenders, rounds=11)
    row = ratio_row(measure, peers, ours, target)
    row.ours, row.peer = format_seconds(median(ours)), format_seconds(median(peers))
    return row


@contextmanager
def _connected(
    port: int, count: int, tls: ssl.SSLContext | None = None
) -> Iterator[list[socket.socket]]:
    with ExitStack() as cleanup:
        sockets = []
        for _ in range(count):
            plain = socket.create_connection(("127.0.0.1", port), timeout=60)
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            wrapped = tls.wrap_socket(plain, server_hostname="127.0.0.1") if tls else plain
            sockets.append(cleanup.enter_context(wrapped))
        yield sockets


def _expect(connection: socket.socket, ending: bytes, times: int) -> None:
    received = b""
    while received.count(ending) < times:
        if not (data := connection.recv(1 << 20)) or data.startswith(b"-"):
            raise RuntimeError(f"the server answered {data[:100]!r}")
        received += data


def _native_cost(
    server: Server, sockets: list[socket.socket], protocol: str, request: bytes, pipeline: int
) -> float:
    count = 20_000 if pipeline == 1 else 150_000
    options = {"requests": count, "keyspace": _KEYS, "read_ratio": 0, "pipeline": pipeline}
    load, before = Traffic(sockets, protocol, request, request, **options), server.cpu_seconds()
    load.run(60, count)
    if load.errors or load.misses or load.completed < count:
        raise RuntimeError(f"the run had misses or errors: {load.first_error!r}")
    return (server.cpu_seconds() - before) / count


def memcached() -> Iterator[Row]:
    requests = {"get": b"get %b\r\n" % KEY, "set": b"set %b 0 0 100\r\n%b\r\n" % (KEY, _VALUE)}
    with ExitStack() as cleanup:
        costs = []
        for start in servers.hotset_as_memcached, servers.memcached:
            server = cleanup.enter_context(start())
            sockets = cleanup.enter_context(_connected(server.port, CLIENTS))
            options = {"requests": _KEYS, "keyspace": _KEYS, "read_ratio": 0, "in_order": True}
            Traffic(sockets, "memcached", *requests.values(), pipeline=16, **options).run(60, _KEYS)
            server.settle()
            costs.append(partial(_native_cost, server, sockets, "memcached"))
        for (name, request), pipeline in itertools.product(requests.items(), (1, 16)):
            measure = f"memcached's CPU ÷ ours, {name}, pipeline {pipeline}"
            yield _row(measure, 1.0, *(partial(cost, request, pipeline) for cost in costs))


def _publishing_cost(server: Server, pipeline: int) -> float:
    rounds, batch = 200, encode_command([b"PUBLISH", b"news", _VALUE]) * pipeline
    with _connected(server.port, 1 + _SUBSCRIBERS) as (publisher, *subscribers):
        for subscriber in subscribers:
            subscriber.sendall(encode_command([b"SUBSCRIBE", b"news"]))
            _expect(subscriber, b":1\r\n", 1)
        before = server.cpu_seconds()
        for _ in range(rounds):
            publisher.sendall(batch)
            _expect(publisher, b":%d\r\n" % _SUBSCRIBERS, pipeline)
            for subscriber in subscribers:
                _expect(subscriber, b"x\r\n", pipeline)
        return (server.cpu_seconds() - before) / (rounds * pipeline)


def _cost_of_each(
    server: Server, request_for: Callable[[bytes], bytes], ending: bytes, pipeline: int
) -> float:
    """Each key is used once. All clients send, and then all read."""
    count = 10_000 if pipeline == 1 else 40_000
    requests = [request_for(b"key:%012d" % n) for n in range(count)]
    batches = (b"".join(requests[n : n + pipeline]) for n in range(0, count, pipeline))
    fill(server, count, b"1")
    with _connected(server.port, CLIENTS) as sockets:
        before = server.cpu_seconds()
        for _ in range(count // pipeline // CLIENTS):
            for each in sockets:
                each.sendall(next(batches))
            for each in sockets:
                _expect(each, ending, pipeline)
        return (server.cpu_seconds() - before) / count


def _rate_limit(key: bytes) -> bytes:
    commands = [[b"MULTI"], [b"INCR", key], [b"EXPIRE", key, b"600"], [b"EXEC"]]
    return b"".join(map(encode_command, commands))


def redis_features() -> Iterator[Row]:
    with servers.hotset() as ours, servers.valkey() as peer:
        for server in ours, peer:
            with server.client() as client:
                sha = client.script_load(_RELEASE).encode()

        def release(key: bytes) -> bytes:
            return encode_command([b"EVALSHA", sha, b"1", key, b"1"])

        for what, target, cost in [
            (f"a message to {_SUBSCRIBERS} subscribers", 1.0, _publishing_cost),
            (
                "MULTI, INCR, EXPIRE, EXEC",
                1.0,
                partial(_cost_of_each, request_for=_rate_limit, ending=b"*2\r\n:2\r\n:1\r\n"),
            ),
            (
                "a lock-release script",
                0.5,
                partial(_cost_of_each, request_for=release, ending=b":1\r\n"),
            ),
        ]:
            for pipeline in 1, 16:
                contenders = (partial(cost, each, pipeline=pipeline) for each in (ours, peer))
                yield _row(f"Valkey's CPU ÷ ours, {what}, pipeline {pipeline}", target, *contenders)


def tls() -> Iterator[Row]:
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    with ExitStack() as cleanup:
        pem = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "server.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        costs, write = [], encode_command([b"SET", KEY, _VALUE])
        for start, client_tls in (
            (partial(servers.hotset, "128MiB", "--tls-cert", pem), context),
            (servers.hotset, None),
        ):
            server = cleanup.enter_context(start())
            sockets = cleanup.enter_context(_connected(server.port, CLIENTS, client_tls))
            costs.append(partial(_native_cost, server, sockets, "redis", write))
        for pipeline in 1, 16:
            times = interleaved(*(partial(cost, pipeline) for cost in costs), rounds=11)
            yield cost_row(f"CPU with TLS ÷ without, SET, pipeline {pipeline}", *times, None)


def journal() -> Iterator[Row]:
    """While a client tracks keys, though none of those that are written."""
    with ExitStack() as cleanup:
        costs, write = [], encode_command([b"SET", KEY, _VALUE])
        for greeting in b"CLIENT TRACKING ON\r\n", b"CLIENT TRACKING OFF\r\n":
            server = cleanup.enter_context(servers.hotset())
            tracker, *sockets = cleanup.enter_context(_connected(server.port, 1 + CLIENTS))
            tracker.sendall(greeting)
            _expect(tracker, b"+OK\r\n", 1)
            costs.append(partial(_native_cost, server, sockets, "redis", write))
        for pipeline in 1, 16:
            times = interleaved(*(partial(cost, pipeline) for cost in costs), rounds=11)
            yield cost_row(f"CPU with tracking ÷ without, SET, pipeline {pipeline}", *times, None)
