"""Puts load on a server, from the client core."""

import csv
import re
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from benchmarks.servers import Server, program
from hotset.cli.bench.traffic import KEY_DIGITS, Traffic
from hotset.cli.cli.resp import encode_command

CLIENTS = 50
KEY = b"key:" + KEY_DIGITS  # 16 bytes, as redis-benchmark spells them


@dataclass
class Run:
    cpu_per_request: float
    per_second: float
    p99: float


def redis_benchmark(server: Server, test: str, pipeline: int, requests: int, keys: int) -> Run:
    flags = f"-p {server.port} -c {CLIENTS} -r {keys} -d 100 -P {pipeline} -n {requests} -t {test}"
    with server.client() as client:
        client.config_resetstat()
        before = server.cpu_seconds()
        report = _output(program("redis-benchmark", "redis-tools"), "--csv", *flags.split())
        cpu = server.cpu_seconds() - before
        totals = client.info("stats")
    if totals["total_error_replies"] or totals["keyspace_misses"] or totals["evicted_keys"]:
        raise RuntimeError(f"the run had errors, misses or evictions: {totals}")
    (row,) = csv.DictReader(report.splitlines())
    served = totals["total_commands_processed"]
    return Run(cpu / served, float(row["rps"]), float(row["p99_latency_ms"]) / 1000)


def wrk(server: Server, path: str, seconds: int) -> Run:
    url = f"http://127.0.0.1:{server.http_port}{path}"
    before = server.cpu_seconds()
    report = _output(program("wrk", "wrk"), "-t1", f"-c{CLIENTS}", f"-d{seconds}", "--latency", url)
    cpu = server.cpu_seconds() - before
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(report)
    requests = int(re.findall(r"(\d+) requests in", report)[0])
    ((p99, unit),) = re.findall(r"99%\s+([\d.]+)(\w+)", report)
    return Run(cpu / requests, requests / seconds, float(p99) * {"us": 1e-6, "ms": 1e-3}[unit])


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout


@contextmanager
def load(
    server: Server, key: bytes, *after_key: bytes, clients: int = CLIENTS, **options: Any
) -> Iterator[Traffic]:
    """GETs and SETs from hotset's own generator, which can go in order and gives p99.9."""
    with ExitStack() as cleanup:
        address = ("127.0.0.1", server.port)
        sockets = [cleanup.enter_context(socket.create_connection(address)) for _ in range(clients)]
        for each in sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        read, write = encode_command([b"GET", key]), encode_command([b"SET", key, *after_key])
        generator = Traffic(sockets, "redis", read, write, **options)
        yield generator
        if generator.errors or generator.misses:
            raise RuntimeError(f"the run had misses or errors: {generator.first_error!r}")


def fill(
    server: Server,
    count: int,
    *after_key: bytes,
    key: bytes = KEY,
    clients: int = 4,
    pipeline: int = 0,
) -> Traffic:
    """Set each of so many keys once."""
    pipeline = pipeline or 32 * 1024 // (len(after_key[0]) + 50) + 1
    options = {"requests": count, "keyspace": count, "read_ratio": 0, "in_order": True}
    with load(server, key, *after_key, clients=clients, pipeline=pipeline, **options) as writes:
        writes.run(300, count)
    if writes.completed < count:
        raise TimeoutError("the server is too slow to fill")
    return writes
