"""`hotset bench`: measures hotset, Redis or Valkey under a mix of reads and writes.

- `protocols`: how to log in, and the requests to send, on each protocol.
- `traffic`: the native loop that sends the requests and times the replies.
"""

import argparse
import json
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

from rich.console import Console
from rich.progress import Progress

from hotset.cli.bench.protocols import connect, request_templates
from hotset.cli.bench.traffic import Traffic
from hotset.cli.common.error_replies import describe_refusal
from hotset.cli.common.flags import add_target_flags, chosen_target, flag_type
from hotset.cli.common.target import Target
from hotset.errors import HotsetError
from hotset.server.network.acceptor import connections_allowed
from hotset.server.settings.formats import NUMBER, SIZE, Format
from hotset.units import format_size

_WRONG_PORT = ". Is this the port of that --protocol, and does it need --tls or --cert?"
_IS_A_NODE = (
    "the server is a cluster's node, and bench follows no redirections. Give it the port for "
    "--protocol line or http, on which a node forwards, or use redis-benchmark --cluster."
)
_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "p99.9": 0.999}
_REFRESH_SECONDS = 0.1
_TIMEOUT_SECONDS = 30
_MOST_IN_FLIGHT = 2 * 1024**3
_FILL_BYTES = 16 * 1024  # for each client's pipeline while filling


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    add_target_flags(parser, ("redis", "line", "http", "memcached"))
    for flag, default, format, summary in [
        ("--clients", 8, NUMBER.within(1, 50_000), "connections"),
        ("--requests", 100_000, NUMBER.within(1, 10**15), "requests in all"),
        ("--keyspace", 10_000, NUMBER.within(1, 10**12), "keys to choose from, evenly"),
        ("--pipeline", 1, NUMBER.within(1, 100_000), "requests that a client sends at once"),
        ("--value-size", 100, SIZE.within(1, 512 * 1024**2), "bytes in a value"),
        ("--read-ratio", 0.9, Format("SHARE", float).within(0, 1), "the share that are reads"),
    ]:
        parser.add_argument(
            flag,
            default=default,
            type=flag_type(format),
            metavar=format.placeholder,
            help=f"{summary} (default: {default})",
        )
    parser.add_argument("--no-fill", action="store_true", help="do not first set every key")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    parser.epilog = "It writes keys named bench:NUMBER, and leaves them."
    flags = parser.parse_args(words)
    if min(flags.clients * flags.pipeline, flags.requests) * flags.value_size > _MOST_IN_FLIGHT:
        parser.error(f"clients x pipeline x value-size is over {format_size(_MOST_IN_FLIGHT)}")

    results = _measure(chosen_target(flags), flags)
    print(json.dumps(results) if flags.json else _report(results))
    return 0


def _measure(target: Target, flags: argparse.Namespace) -> dict[str, Any]:
    console = Console(stderr=True)
    connections_allowed(flags.clients, threads=1)
    with ExitStack() as cleanup:
        sockets = [cleanup.enter_context(connect(target)) for _ in range(flags.clients)]
        progress = Progress(
            console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
        )
        if console.is_terminal:  # in older versions of rich, even a disabled one prints a line
            cleanup.enter_context(progress)
        read, write = request_templates(target, b"x" * flags.value_size)
        new_traffic = partial(
            Traffic, sockets, target.protocol, read, write, keyspace=flags.keyspace
        )
        if flags.read_ratio and not flags.no_fill:
            pipeline = _FILL_BYTES // len(write) + 1
            fill = new_traffic(
                requests=flags.keyspace, read_ratio=0, pipeline=pipeline, in_order=True
            )
            _drive(fill, flags.keyspace, progress, "Filling")
        traffic = new_traffic(
            requests=flags.requests, read_ratio=flags.read_ratio, pipeline=flags.pipeline
        )
        seconds = _drive(traffic, flags.requests, progress, "Measuring")
    settings = ("requests", "clients", "keyspace", "pipeline", "value_size", "read_ratio")
    return {
        "target": str(target),
        "protocol": target.protocol,
        **{name: getattr(flags, name) for name in settings},
        "seconds": round(seconds, 6),
        "ops_per_second": round(traffic.completed / seconds),
        **{
            f"{name}_ms": round(traffic.percentile(p) * 1000, 4) for name, p in _PERCENTILES.items()
        },
        "reads": traffic.reads,
        "misses": traffic.misses,
    }


def _drive(traffic: Traffic, requests: int, progress: Progress, title: str) -> float:
    """Send all the requests, and return the seconds that it took."""
    task = progress.add_task(title, total=requests)
    start = answered_at = time.perf_counter()
    while True:
        before = traffic.completed
        try:
            traffic.run(_REFRESH_SECONDS, requests)
        except ConnectionError as error:
            if not traffic.errors:
                raise HotsetError(f"{error}{'' if traffic.completed else _WRONG_PORT}") from None
        now = time.perf_counter()
        if traffic.first_error.startswith((b"-MOVED ", b"-ASK ")):
            raise HotsetError(_IS_A_NODE)
        if traffic.errors:
            raise HotsetError(f"a request failed: {describe_refusal(traffic.first_error)}")
        if traffic.completed == requests:
            return now - start
        if traffic.completed > before:
            answered_at = now
        elif now - answered_at > _TIMEOUT_SECONDS:
            raise HotsetError(f"the server has not answered for {_TIMEOUT_SECONDS}s")
        progress.update(task, completed=traffic.completed, refresh=True)


def _report(results: dict[str, Any]) -> str:
    latencies = "  ".join(f"{name} {results[f'{name}_ms']:.3f} ms" for name in _PERCENTILES)
    return (
        "{requests:,} requests to {target} ({protocol}) in {seconds:.2f} s: {clients} clients, "
        "pipeline {pipeline}, {value_size} B values, {read_ratio:.0%} reads\n"
        "Throughput  {ops_per_second:,} operations a second\n"
        "Latency     {latencies}\n"
        "Misses      {misses:,} of {reads:,} reads"
    ).format(**results, latencies=latencies)
