"""The server's CPU time for each request, beside Valkey's and nginx's."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

from benchmarks import servers
from benchmarks.drivers import Run, fill, redis_benchmark, wrk
from benchmarks.results import MANY_ROUNDS, Row, interleaved, ratio_row
from benchmarks.servers import Server
from hotset.units import format_seconds


class Depth(NamedTuple):
    pipeline: int
    requests: int  # that take about half a second
    target: float
    aim: float


_KEYS = 100_000
_VALUE = b"x" * 100
_DEPTHS = [Depth(1, 40_000, 1.1, 1.25), Depth(16, 400_000, 1.4, 1.8), Depth(128, 800_000, 2.0, 4.0)]


def _summary(runs: list[Run]) -> str:
    return (
        f"{format_seconds(median(run.cpu_per_request for run in runs))}, "
        f"{median(run.per_second for run in runs) / 1000:,.0f}k/s, "
        f"p99 {format_seconds(median(run.p99 for run in runs))}"
    )


def _costs(runs: list[Run]) -> list[float]:
    return [run.cpu_per_request for run in runs]


def _row(measure: str, ours: list[Run], peers: list[Run], target: float) -> Row:
    row = ratio_row(measure, _costs(peers), _costs(ours), target)
    row.ours, row.peer = _summary(ours), _summary(peers)
    return row


@contextmanager
def _filled(max_bytes: str) -> Iterator[tuple[Server, Server]]:
    with servers.hotset(max_bytes) as ours, servers.valkey() as peer:
        for server in ours, peer:
            fill(server, _KEYS, _VALUE)
            server.settle()
        yield ours, peer


def _compare(both: tuple[Server, Server], test: str, depth: Depth) -> Row:
    contenders = (
        partial(redis_benchmark, server, test, depth.pipeline, depth.requests, _KEYS)
        for server in both
    )
    ours, peers = interleaved(*contenders, rounds=MANY_ROUNDS)
    measure = f"Valkey's CPU ÷ ours, {test}, pipeline {depth.pipeline}"
    return _row(measure, ours, peers, depth.target)


def redis_protocol() -> Iterator[Row]:
    with _filled("128MiB") as both:
        for test, depth in product(["GET", "SET"], _DEPTHS):
            row = _compare(both, test, depth)
            row.chart_label, row.aim = f"{test}, pipeline {depth.pipeline}", depth.aim
            yield row


def nearly_full() -> Iterator[Row]:
    """There most reads of evenly spread keys must move their entry, to keep the LRU order."""
    with _filled("20MiB") as both:
        for depth in _DEPTHS[1:]:
            row = _compare(both, "GET", depth)
            row.measure += ", store filled"
            yield row


def http() -> Iterator[Row]:
    with servers.hotset() as ours, servers.nginx(_VALUE.decode()) as peer:
        with ours.client() as client:
            client.set("key", _VALUE)
        runs = interleaved(*(partial(wrk, server, "/v1/cache/key", 2) for server in (ours, peer)))
    yield _row("nginx's CPU for a fixed reply ÷ ours for an HTTP GET", *runs, 0.7)


def scale() -> Iterator[Row]:
    sizes = (1_000_000, 10_000_000)
    with ExitStack() as cleanup:
        contenders = []
        for start in partial(servers.hotset, "2GiB"), servers.valkey:
            for keys in sizes:
                server = cleanup.enter_context(start())
                fill(server, keys, _VALUE)
                server.settle()
                contenders.append(partial(redis_benchmark, server, keys=keys))
        for test in "GET", "SET":
            runs = interleaved(
                *(partial(each, test, 16, 400_000) for each in contenders), rounds=MANY_ROUNDS
            )
            ours, peers = (
                ratio_row("", _costs(large), _costs(small), None)
                for small, large in (runs[:2], runs[2:])
            )
            costs = [format_seconds(median(_costs(each))) for each in runs]
            yield Row(
                f"CPU at 10M keys ÷ at 1M keys, {test}, pipeline 16",
                ours.figure,
                peers.figure,
                at_most=True,
                ours=f"{costs[0]} to {costs[1]}",
                peer=f"{costs[2]} to {costs[3]}, a ratio of {peers.figure:.2f}",
                spread=ours.spread,
            )
