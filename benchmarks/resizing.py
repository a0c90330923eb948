"""The longest that another process's call waits while a full store of 1 GiB is changed."""

import multiprocessing
import os
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from statistics import median
from typing import Any

from benchmarks import servers
from benchmarks.drivers import KEY, fill, load
from benchmarks.results import Row
from hotset import SharedCache
from hotset.units import format_seconds

_NAME = f"bench-resizing-{os.getpid()}"
_ROUNDS = 3  # each fills the store anew
_BATCH = 1000
_LONGEST_WAIT_MS = 50
_CHANGES: dict[str, dict[str, Any]] = {
    "grows to 2 GiB": {"max_bytes": "2GiB"},
    "changes from lru to tinylfu": {"policy": "tinylfu"},
    "shrinks to 256 MiB": {"max_bytes": "256MiB"},
    "is limited to 100 entries": {"max_entries": 100},
}


def _keep_calling(parent: Connection, value: bytes, keys: int) -> None:
    """Answer each message with the slowest call since the last."""
    os.sched_setaffinity(0, {servers.SERVER_CORE})
    cache, slowest, clock = SharedCache(_NAME), 0.0, time.perf_counter
    while True:
        for _ in range(100):
            key, start = str(random.randrange(2 * keys)), clock()
            if cache.get(key) is None:
                cache.set(key, value)
            slowest = max(slowest, clock() - start)
        if parent.poll():
            parent.recv()
            parent.send(slowest)
            slowest = 0.0


def _round(value: bytes) -> list[tuple[float, float]]:
    """For each change, the slowest call and the time that it took."""
    cache, keys, outcomes = SharedCache(_NAME, max_bytes="1GiB"), 0, []
    batch = _BATCH if len(value) < 1000 else 1
    ours, theirs = multiprocessing.Pipe()
    try:
        while not cache.stats().evictions:
            cache.set_many({str(keys + number): value for number in range(batch)})
            keys += batch
        caller = multiprocessing.Process(target=_keep_calling, args=(theirs, value, keys))
        caller.start()
        try:
            for settings in _CHANGES.values():
                ours.send(None)
                ours.recv()
                start = time.perf_counter()
                cache.resize(**settings)
                seconds = time.perf_counter() - start
                ours.send(None)
                outcomes.append((ours.recv(), seconds))
        finally:
            caller.kill()
            caller.join()
    finally:
        cache.destroy()
    return outcomes


def _round_on_a_server(value: bytes) -> list[tuple[float, float]]:
    outcomes, keys = [], 1024**3 // len(value)
    options = {"requests": 10**9, "keyspace": keys, "read_ratio": 0, "pipeline": 1}
    with servers.hotset("1GiB") as server, server.client() as client, ThreadPoolExecutor(1) as pool:
        fill(server, keys, value)
        for settings in _CHANGES.values():
            ((name, setting),) = settings.items()
            with load(server, KEY, value, clients=4, **options) as traffic:
                start = time.perf_counter()
                change = pool.submit(client.config_set, name.replace("_", "-"), setting)
                while not change.done():
                    traffic.run(0.02, 10**9)
                change.result()
                outcomes.append((traffic.percentile(1), time.perf_counter() - start))
    return outcomes


def live_changes() -> Iterator[Row]:
    for label, run, size in [
        ("a SharedCache of 100 B values", _round, 100),
        ("a SharedCache of 1 MB values", _round, 10**6),
        ("a server of 100 B values", _round_on_a_server, 100),
    ]:
        rounds = [run(bytes(size)) for _ in range(_ROUNDS)]
        for change, outcomes in zip(_CHANGES, zip(*rounds, strict=True), strict=True):
            waits, seconds = zip(*outcomes, strict=True)
            yield Row(
                f"The slowest call in ms, while {label} {change}",
                max(waits) * 1000,
                _LONGEST_WAIT_MS,
                at_most=True,
                ours=f"done in {format_seconds(median(seconds))}",
            )
