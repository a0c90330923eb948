"""What tinylfu, the live curve and compression cost, each beside hotset without it."""

import json
import os
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any

import lz4.block
import zstandard

from benchmarks import servers
from benchmarks.drivers import fill, redis_benchmark
from benchmarks.library import skewed, time_each
from benchmarks.results import MANY_ROUNDS, Row, cost_row, interleaved
from benchmarks.traces import replay
from hotset import Cache, SharedCache
from hotset.units import format_seconds

_MIB = 1024**2


def _shared(cleanup: ExitStack, label: str, **options: Any) -> SharedCache:
    cache = SharedCache(f"benchmark-{os.getpid()}-{label}", **options)
    cleanup.callback(cache.destroy)
    return cache


def _time_replay(cache: Any, keys: list[str]) -> float:
    start = time.perf_counter()
    replay(cache, keys)
    return (time.perf_counter() - start) / len(keys)


def tinylfu_time() -> Iterator[Row]:
    """A get, and a set if it misses. There are ten times as many keys as fit."""
    for size in 10_000, 500_000:
        keys = [f"key:{number}" for number in skewed(6 * size + 100_000, 10 * size)]
        for kind in "Cache", "SharedCache":
            with ExitStack() as cleanup:
                caches = [
                    Cache(size, policy=policy)
                    if kind == "Cache"
                    else _shared(
                        cleanup, policy, max_entries=size, max_bytes="192MiB", policy=policy
                    )
                    for policy in ("tinylfu", "lru")
                ]
                timings = [partial(_time_replay, cache, keys) for cache in caches]
                interleaved(*timings, rounds=1)
                times = interleaved(*timings, rounds=MANY_ROUNDS if size < 10**5 else 5)
            yield cost_row(f"tinylfu's time ÷ lru's, {kind} of {size:,}", *times, 1.3)
    news = [[f"{round_}:{n}" for n in range(50_000)] for round_ in range(MANY_ROUNDS)]
    timings = [
        lambda cache=Cache(10_000, policy=policy), keys=iter(news): _time_replay(cache, next(keys))  # noqa: B008
        for policy in ("tinylfu", "lru")
    ]
    times = interleaved(*timings, rounds=MANY_ROUNDS)
    yield cost_row("tinylfu's time ÷ lru's, Cache, when every get misses", *times, 1.3)


def curve_cost() -> Iterator[Row]:
    keys = 100_000
    with servers.hotset() as ours, servers.hotset("128MiB", "--no-curve") as plain:
        for server in ours, plain:
            fill(server, keys, b"x" * 100)
            server.settle()
        for pipeline, requests in (1, 40_000), (16, 400_000), (128, 1_000_000):

            def cost(
                server: servers.Server, pipeline: int = pipeline, requests: int = requests
            ) -> float:
                return redis_benchmark(server, "GET", pipeline, requests, keys).cpu_per_request

            times = interleaved(partial(cost, ours), partial(cost, plain), rounds=2 * MANY_ROUNDS)
            yield cost_row(f"CPU with the curve ÷ without, GET, pipeline {pipeline}", *times, 1.03)
    growth = []
    for flags in (), ("--no-curve",):
        with servers.hotset("4MiB", "--policy", "tinylfu", *flags) as server:
            for _ in range(3):
                fill(server, 1_000_000, b"x" * 100, b"EX", b"3600")
            growth.append(server.resident_bytes("RssAnon"))
    yield Row(
        "The curve's resident MiB, with every model full", (growth[0] - growth[1]) / _MIB, 2, True
    )


def _documents(records: int, count: int) -> list[bytes]:
    """Lists of made-up accounts, as an API might cache them."""
    chance = random.Random(records)
    words = [
        "".join(chance.choices("etaoinshrdlucmfwyp", k=chance.randint(3, 9))) for _ in range(2000)
    ]

    def record() -> dict[str, object]:
        return {
            "id": chance.randrange(10**9),
            "name": " ".join(chance.sample(words, 2)),
            "email": f"{chance.choice(words)}@example.com",
            "active": chance.random() < 0.5,
            "balance": round(chance.random() * 1000, 2),
            "updated_at": time.strftime("%FT%TZ", time.gmtime(chance.uniform(1.6e9, 1.7e9))),
            "tags": chance.sample(words[:50], 3),
        }

    return [json.dumps([record() for _ in range(records)]).encode() for _ in range(count)]


def compression() -> Iterator[Row]:
    for records in 6, 24, 400:
        values = _documents(records, 200)
        what = f"JSON of {len(values[0]) / 1024:.0f} KiB"
        with ExitStack() as cleanup:
            caches = [_shared(cleanup, str(over), compress_over=over) for over in (512, None)]
            for cache in caches:
                for number in range(6 * cache.max_bytes // len(values[0])):
                    cache.set(f"filler:{number}", values[number % len(values)])
            ours, plain = map(len, caches)
            yield Row(
                f"Entries with compression ÷ without, {what}",
                ours / plain,
                ours=f"{ours:,}",
                peer=f"{plain:,}",
            )
            sets = [partial(time_each, partial(cache.set, "k"), values) for cache in caches]
            yield cost_row("Its time for SharedCache.set ÷ without", *interleaved(*sets), None)
            gets = [partial(time_each, cache.get, ["k"] * 200) for cache in caches]
            yield cost_row("Its time for SharedCache.get ÷ without", *interleaved(*gets), None)
        yield _beside_lz4(values)


def _beside_lz4(values: list[bytes]) -> Row:
    sizes, shown = [], []
    for compress, decompress in [
        (zstandard.ZstdCompressor(level=1).compress, zstandard.ZstdDecompressor().decompress),
        (lz4.block.compress, lz4.block.decompress),
    ]:
        packed = list(map(compress, values))
        sizes.append(sum(map(len, packed)))
        times = interleaved(
            partial(time_each, compress, values), partial(time_each, decompress, packed)
        )
        shown.append(" and ".join(format_seconds(median(each)) for each in times))
    return Row(
        "LZ4's size ÷ zstd's, with zstd's and then LZ4's times to pack and unpack",
        sizes[1] / sizes[0],
        ours=shown[0],
        peer=shown[1],
    )
