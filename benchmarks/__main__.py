"""Runs the benchmarks. A suite that is run whole rewrites its table and chart in docs/."""

import argparse
import compileall
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import hotset
from benchmarks import (
    build,
    cluster,
    cpu,
    drop_in,
    features,
    latency,
    library,
    long_values,
    memory,
    persistence,
    rate_limits,
    remote,
    report,
    resizing,
    servers,
    shapes,
    shared,
    threads,
    traces,
)
from benchmarks.results import Row


class Suite(NamedTuple):
    benchmarks: list[Callable[..., Iterator[Row]]]
    peers: Callable[..., str]
    chart_title: str = ""


def _version(*command: object) -> str:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return str(re.findall(r"\d+\.\d+\.\d+", result.stdout + result.stderr)[0])


def _valkey() -> str:
    return f"Valkey {_version(servers.valkey_binary(), '--version')}"


def _valkey_and(name: str, package: str) -> str:
    return f"{_valkey()} and {name} {_version(servers.program(name, package), '-V')}"


def _library_peers() -> str:
    names = ("async-lru", "cachebox", "cachetools", "theine", "warp-cache", "lmdb", "diskcache")
    packages = (f"{name} {metadata.version(name)}" for name in (*names, "limits", "redis"))
    return ", ".join([*packages, _valkey()])


SUITES = {
    "library": Suite(
        [
            library.cache,
            library.memoized,
            shapes.hits,
            shapes.misses,
            shapes.with_key,
            shapes.awaited,
            shapes.on_a_store,
            library.cache_memory,
            library.import_time,
            shared.beside_lmdb,
            shared.beside_diskcache,
            shared.two_processes,
            shared.many_loads,
            rate_limits.beside_valkey,
            long_values.long_values,
            threads.two_threads,
        ],
        _library_peers,
        "Calls in the same time, as a multiple of the peer's",
    ),
    "server": Suite(
        [
            cpu.redis_protocol,
            cpu.nearly_full,
            cpu.http,
            latency.growth,
            latency.expiry,
            memory.per_entry,
            memory.churn,
            memory.resizing,
            memory.large_replies,
            cpu.scale,
        ],
        lambda: _valkey_and("nginx", "nginx-light"),
        "Requests for the same CPU time, as a multiple of Valkey's",
    ),
    "drop-in": Suite(
        [drop_in.memcached, drop_in.redis_features, drop_in.tls, drop_in.journal],
        lambda: _valkey_and("memcached", "memcached"),
    ),
    "persistence": Suite([persistence.one_million, persistence.ten_million], _valkey),
    "remote": Suite(
        [
            remote.near_cache,
            remote.replica,
            cluster.failover,
            cluster.join_and_drain,
            cluster.placement,
        ],
        lambda: f"{_valkey()} and redis-py {metadata.version('redis')}",
    ),
    "changes": Suite([resizing.live_changes], lambda: "no peer"),
    "features": Suite(
        [features.tinylfu_time, features.curve_cost, features.compression],
        lambda: "hotset without each feature",
    ),
    "traces": Suite([traces.hit_rates, traces.curve_error], lambda _: "exact replays"),
    "build": Suite([build.wheel], lambda revision: f"revision {build.commit_of(revision)}"),
}


def main() -> int:
    names = [*SUITES, *(each.__name__ for suite in SUITES.values() for each in suite.benchmarks)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join(names)}")
    parser.add_argument("--traces", type=Path, metavar="FOLDER", help="for the traces suite")
    parser.add_argument(
        "--revision",
        default=build.RELEASE,
        help="what the build suite, which runs only when it is named, compares this tree with",
    )
    flags = parser.parse_args()
    inputs = {"traces": [flags.traces], "build": [flags.revision]}  # of benchmarks and peers
    chosen = set(flags.only or SUITES.keys() - {"build"} - (set() if flags.traces else {"traces"}))
    if not flags.traces and chosen & {"traces", *(b.__name__ for b in SUITES["traces"].benchmarks)}:
        parser.error("give a folder of traces with --traces")
    if chosen & {"build", build.wheel.__name__} and not build.commit_of(flags.revision):
        parser.error(f"this clone has no revision {flags.revision}")
    if unknown := chosen - set(names):
        parser.error(f"there is no benchmark {unknown.pop()}")
    if not {servers.SERVER_CORE, servers.CLIENT_CORE} <= os.sched_getaffinity(0):
        parser.error("the benchmarks need cores 0 and 1")
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    compileall.compile_dir(hotset.__path__[0], quiet=1)  # as installing it does
    print(report.HEADING)
    all_met = True
    for name, suite in SUITES.items():
        rows, arguments = [], inputs.get(name, [])
        for benchmark in suite.benchmarks:
            for row in benchmark(*arguments) if chosen & {name, benchmark.__name__} else ():
                print(report.terminal_row(row), flush=True)
                rows.append(row)
                all_met &= row.is_met
        if name in chosen:
            report.write_table(name, rows, suite.peers(*arguments))
        if name in chosen and suite.chart_title:
            report.write_chart(name, rows, suite.chart_title)
    return 0 if all_met else 1


sys.exit(main())
