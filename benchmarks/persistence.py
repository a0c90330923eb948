"""What keeping the data on a disk costs, beside Valkey's append-only file."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import redis

from benchmarks import servers
from benchmarks.drivers import KEY, fill, load, redis_benchmark
from benchmarks.results import Row, cost_row, interleaved, ratio_row
from benchmarks.servers import Server
from hotset.units import format_seconds, format_size

Start = Callable[[str], AbstractContextManager[Server]]

_VALUE = b"x" * 100
_LEAST_SNAPSHOT_SECONDS = 0.1


class Snapshot(NamedTuple):
    p999: float
    seconds: float
    extra_bytes: int
    store_bytes: int


def _hotset(folder: str, fsync: str) -> AbstractContextManager[Server]:
    return servers.hotset("2GiB", "--data-dir", folder, "--fsync", fsync)


def _valkey(folder: str, fsync: str) -> AbstractContextManager[Server]:
    return servers.valkey("--dir", folder, "--appendonly", "yes", "--appendfsync", fsync)


def _wait_for_snapshot(client: redis.Redis) -> float:
    """Return when it was done."""
    while True:
        time.sleep(_LEAST_SNAPSHOT_SECONDS)
        state = client.info("persistence")
        if not (state["aof_rewrite_in_progress"] or state["aof_rewrite_scheduled"]):
            return time.monotonic()


def _compact(server: Server) -> None:
    with server.client() as client:
        _wait_for_snapshot(client)
        client.bgrewriteaof()
        _wait_for_snapshot(client)


def _cpu_per_set(server: Server, keys: int) -> float:
    """Up to the end of any compaction that the writes set off."""
    requests, before = 1_000_000, server.cpu_seconds()
    redis_benchmark(server, "SET", 16, requests, keys)
    with server.client() as client:
        _wait_for_snapshot(client)
    return (server.cpu_seconds() - before) / requests


def _during_snapshot(server: Server, keys: int) -> Snapshot:
    options = {"requests": 10**9, "keyspace": keys, "read_ratio": 0, "pipeline": 1}
    with (
        server.client() as client,
        load(server, KEY, _VALUE, **options) as writes,
        ThreadPoolExecutor(1) as pool,
    ):
        _wait_for_snapshot(client)
        Path(f"/proc/{server.pid}/clear_refs").write_text("5")  # which resets the peak
        resident, started = server.resident_bytes(), time.monotonic()
        done = pool.submit(lambda: client.bgrewriteaof() and _wait_for_snapshot(client))
        while not done.done():
            writes.run(0.02, 10**9)
        state = client.info()
        extra = server.resident_bytes("VmHWM") - resident + state.get("aof_last_cow_size", 0)
        seconds = done.result() - started
        return Snapshot(writes.percentile(0.999), seconds, extra, state["used_memory"])


def _time_to_serve(start: Start, keys: int) -> float:
    started = time.monotonic()
    with start("everysec") as server, server.client() as client:
        seconds = time.monotonic() - started
        if client.dbsize() != keys:
            raise RuntimeError("keys were lost")
    return seconds


def _under_load(starts: list[Start], keys: int, size: str) -> Iterator[Row]:
    with ExitStack() as cleanup:
        both = [cleanup.enter_context(start("everysec")) for start in starts]
        for server in both:
            fill(server, keys, _VALUE)
            _compact(server)
            server.settle()
        ours, peers = interleaved(*(partial(_cpu_per_set, server, keys) for server in both))
        measure = f"Valkey's CPU ÷ ours, SET, everysec, pipeline 16, {size}"
        row = ratio_row(measure, peers, ours, 1.2)
        row.ours, row.peer = (format_seconds(sum(each) / len(each)) for each in (ours, peers))
        yield row
        rounds = 7 if keys <= 10**6 else 3
        contenders = (partial(_during_snapshot, server, keys) for server in both)
        yield from _snapshot_rows(size, *interleaved(*contenders, rounds=rounds))
        for server in both:
            _compact(server)


def _snapshot_rows(size: str, ours: list[Snapshot], peers: list[Snapshot]) -> Iterator[Row]:
    measure = f"Our p99.9 ÷ Valkey's during a snapshot, {size}"
    row = cost_row(measure, [each.p999 for each in ours], [each.p999 for each in peers], 1.0)
    row.ours += f", done in {format_seconds(median(each.seconds for each in ours))}"
    row.peer += f", done in {format_seconds(median(each.seconds for each in peers))}"
    yield row
    worst, peers_worst = (max(runs, key=lambda each: each.extra_bytes) for runs in (ours, peers))
    yield Row(
        f"Extra memory during a snapshot ÷ the store's, at most, {size}",
        worst.extra_bytes / worst.store_bytes,
        0.1,
        at_most=True,
        ours=format_size(worst.extra_bytes),
        peer=format_size(peers_worst.extra_bytes),
    )


def _restarting(starts: list[Start], keys: int, size: str) -> Row:
    rounds = 7 if keys <= 10**6 else 3
    ours, peers = interleaved(*(partial(_time_to_serve, s, keys) for s in starts), rounds=rounds)
    row = ratio_row(f"Valkey's time from start to serving ÷ ours, {size}", peers, ours, 1.5)
    row.ours, row.peer = format_seconds(median(ours)), format_seconds(median(peers))
    return row


def _always(starts: list[Start], keys: int, size: str) -> Row:
    def rate(server: Server) -> float:
        return redis_benchmark(server, "SET", 1, 30_000, keys).per_second

    with ExitStack() as cleanup:
        both = [cleanup.enter_context(start("always")) for start in starts]
        for server in both:
            server.settle()
        ours, peers = interleaved(*(partial(rate, server) for server in both), rounds=11)
    row = ratio_row(f"Our SETs a second ÷ Valkey's, always, 50 clients, {size}", ours, peers, 1.0)
    row.ours, row.peer = (f"{median(rates) / 1000:,.1f}k/s" for rates in (ours, peers))
    return row


def _at(keys: int) -> Iterator[Row]:
    size = f"{keys // 10**6}M keys"
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as peers:
        starts: list[Start] = [partial(_hotset, ours), partial(_valkey, peers)]
        yield from _under_load(starts, keys, size)
        yield _restarting(starts, keys, size)
        yield _always(starts, keys, size)


def one_million() -> Iterator[Row]:
    return _at(10**6)


def ten_million() -> Iterator[Row]:
    return _at(10**7)
