"""The server's CPU time for each request, beside Valkey's and nginx's."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from statistics import median

from benchmarks import servers
from benchmarks.drivers import Run, fill, redis_benchmark, wrk
from benchmarks.results import MANY_ROUNDS, Row, interleaved, ratio_row
from hotset.units import format_seconds

_KEYS = 100_000
_VALUE = b"x" * 100
# Pipeline depth, the requests that take about half a second at it, the target and the aim.
_DEPTHS = [(1, 40_000, 1.1, 1.25), (16, 400_000, 1.4, 1.8), (128, 800_000, 2.0, 4.0)]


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


def redis_protocol() -> Iterator[Row]:
    with servers.hotset() as ours, servers.valkey() as peer:
        for server in ours, peer:
            fill(server, _KEYS, _VALUE)
            server.settle()
        for test in "GET", "SET":
            for pipeline, requests, target, aim in _DEPTHS:
                run = partial(
                    redis_benchmark, test=test, pipeline=pipeline, requests=requests, keys=_KEYS
                )
                runs = interleaved(partial(run, ours), partial(run, peer), rounds=MANY_ROUNDS)
                row = _row(f"Valkey's CPU ÷ ours, {test}, pipeline {pipeline}", *runs, target)
                row.chart_label, row.aim = f"{test}, pipeline {pipeline}", aim
                yield row


def nearly_full() -> Iterator[Row]:
    """There most reads of evenly spread keys must move their entry, to keep the LRU order."""
    with servers.hotset("20MiB") as ours, servers.valkey() as peer:
        for server in ours, peer:
            fill(server, _KEYS, _VALUE)
            server.settle()
        for pipeline, requests, target, _ in _DEPTHS[1:]:
            run = partial(
                redis_benchmark, test="GET", pipeline=pipeline, requests=requests, keys=_KEYS
            )
            runs = interleaved(partial(run, ours), partial(run, peer), rounds=MANY_ROUNDS)
            yield _row(
                f"Valkey's CPU ÷ ours, GET, pipeline {pipeline}, store filled", *runs, target
            )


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
                f"CPU at 10M keys ÷ at 1M keys, {test}, pipeline 16 (the target is Valkey's)",
                ours.figure,
                peers.figure,
                at_most=True,
                ours=f"{costs[0]} to {costs[1]}",
                peer=f"{costs[2]} to {costs[3]}",
                spread=ours.spread,
            )
