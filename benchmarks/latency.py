"""The slowest requests while a server does its heaviest housekeeping."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from statistics import median

import redis

from benchmarks import servers
from benchmarks.drivers import CLIENTS, KEY, fill, load
from benchmarks.results import Row, interleaved, ratio_row
from hotset.cli.bench.traffic import KEY_DIGITS
from hotset.units import format_seconds

Start = Callable[[], AbstractContextManager[servers.Server]]

_STARTS: list[Start] = [partial(servers.hotset, "1GiB"), servers.valkey]
_VALUE = b"x" * 32
_EXPIRING = 1_000_000
_READ_KEYS = 10_000
_TIME_TO_FILL = 6
_LONGEST_EXPIRY = 60


def _row(measure: str, ours: list[float], peers: list[float]) -> Row:
    row = ratio_row(f"Our p99.9 ÷ Valkey's {measure}", ours, peers, 1.0)
    row.at_most, row.ours, row.peer = (
        True,
        format_seconds(median(ours)),
        format_seconds(median(peers)),
    )
    return row


def _while_growing(start: Start, keys: int, pipeline: int) -> float:
    with start() as server:
        return fill(server, keys, _VALUE, clients=CLIENTS, pipeline=pipeline).percentile(0.999)


def growth() -> Iterator[Row]:
    for keys, pipeline in (1_000_000, 1), (4_000_000, 16):
        outcomes = interleaved(*(partial(_while_growing, each, keys, pipeline) for each in _STARTS))
        yield _row(f"while growing to {keys // 10**6}M keys, pipeline {pipeline}", *outcomes)


def _while_expiring(start: Start) -> tuple[float, float]:
    """The p99.9 of GETs from the deadline until the last key is freed, and how long that took."""
    with start() as server, server.client() as client:
        fill(server, _READ_KEYS, _VALUE)
        deadline = time.time() + _TIME_TO_FILL
        fill(
            server, _EXPIRING, _VALUE, b"PXAT", b"%d" % (deadline * 1000), key=b"old:" + KEY_DIGITS
        )
        options = {"requests": 10**9, "keyspace": _READ_KEYS, "read_ratio": 1, "pipeline": 1}
        with load(server, KEY, _VALUE, **options) as reads, ThreadPoolExecutor(1) as pool:
            if time.time() > deadline:
                raise TimeoutError("the keys began to expire before all were set")
            time.sleep(deadline - time.time())
            # Asked from another thread, so that waiting for the answer delays no GET.
            freed = pool.submit(_wait_until_freed, client)
            while not freed.done():
                reads.run(0.02, 10**9)
        return reads.percentile(0.999), freed.result() - deadline


def _wait_until_freed(client: redis.Redis) -> float:
    limit = time.time() + _LONGEST_EXPIRY
    while client.dbsize() > _READ_KEYS and time.time() < limit:
        time.sleep(0.1)
    return time.time()


def expiry() -> Iterator[Row]:
    ours, peers = interleaved(*(partial(_while_expiring, each) for each in _STARTS))
    row = _row("while 1M keys expire at once", [p for p, _ in ours], [p for p, _ in peers])
    row.ours += f", all freed in {format_seconds(median(seconds for _, seconds in ours))}"
    row.peer += f", all freed in {format_seconds(median(seconds for _, seconds in peers))}"
    yield row
