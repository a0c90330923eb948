"""SharedCache beside other caches that processes share, all on tmpfs."""

import asyncio
import gc
import itertools
import multiprocessing
import os
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any

import diskcache
import lmdb

from benchmarks.library import KEYS, compare, skewed, time_each, time_each_with
from benchmarks.results import MANY_ROUNDS, Row, cost_row, interleaved, ratio_row
from hotset import SharedCache

_VALUE = b"x" * 100
_DICT = {"id": 12345, "name": "a user's name", "roles": ["reader", "writer"], "score": 0.75}
_NAMES = [b"key:%d" % number for number in range(KEYS)]


@contextmanager
def _filled(value: object) -> Iterator[SharedCache]:
    cache = SharedCache(f"benchmark-{os.getpid()}")
    try:
        cache.set_many(dict.fromkeys(_NAMES, value))
        yield cache
    finally:
        cache.destroy()


def _lmdb_gets(environment: Any, keys: list[bytes]) -> float:
    """A transaction for each, without which it would not see other processes' writes."""
    begin, start = environment.begin, time.perf_counter()
    for key in keys:
        with begin() as transaction:
            transaction.get(key)
    return (time.perf_counter() - start) / len(keys)


def _lmdb_sets(environment: Any, keys: list[bytes]) -> float:
    begin, start = environment.begin, time.perf_counter()
    for key in keys:
        with begin(write=True) as transaction:
            transaction.put(key, _VALUE)
    return (time.perf_counter() - start) / len(keys)


def beside_lmdb() -> Iterator[Row]:
    keys = [_NAMES[number] for number in skewed(50_000)]
    with (
        _filled(_VALUE) as ours,
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        lmdb.open(folder, map_size=2**26, sync=False, metasync=False, writemap=True) as peer,
    ):
        _lmdb_sets(peer, _NAMES)
        gets = partial(time_each, ours.get, keys), {"LMDB": partial(_lmdb_gets, peer, keys)}
        yield from compare("SharedCache.get", *gets, 1.25, aim=2.0)
        sets = (
            partial(time_each_with, ours.set, keys, _VALUE),
            {"LMDB": partial(_lmdb_sets, peer, keys)},
        )
        yield from compare("SharedCache.set", *sets, 4)


def beside_diskcache() -> Iterator[Row]:
    keys = [_NAMES[number] for number in skewed(5000)]
    with (
        _filled(_DICT) as ours,
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        diskcache.Cache(folder) as peer,
    ):
        time_each_with(peer.set, _NAMES, _DICT)
        gets = [partial(time_each, cache.get, keys) for cache in (ours, peer)]
        sets = [partial(time_each_with, cache.set, keys, _DICT) for cache in (ours, peer)]
        for name, (own, other) in ("get", gets), ("set", sets):
            for row in compare(
                f"SharedCache.{name} of a small dict", own, {"diskcache": other}, 10
            ):
                row.chart_label = ""  # off the chart's scale
                yield row


def _work(cache: SharedCache, core: int, always_locks: bool, barrier: Any, rates: Any) -> None:
    os.sched_setaffinity(0, {core})
    cache._always_locks = always_locks
    chance, get, put = random.Random(core), cache.get, cache.set
    steps = [(chance.random() < 0.9, b"key:%d" % number) for number in skewed(20_000, seed=core)]
    barrier.wait()
    start, done = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < 0.25:
        for reads, key in steps:
            if reads:
                get(key)
            else:
                put(key, _VALUE)
        done += len(steps)
    rates.put(done / elapsed)


def _throughput(cache: SharedCache, cores: list[int], always_locks: bool) -> float:
    context = multiprocessing.get_context("fork")
    barrier, rates = context.Barrier(len(cores)), context.Queue()
    workers = [
        context.Process(target=_work, args=(cache, core, always_locks, barrier, rates))
        for core in cores
    ]
    for worker in workers:
        worker.start()
    total = sum(rates.get(timeout=60) for _ in workers)
    for worker in workers:
        worker.join()
    return float(total)


def two_processes() -> Iterator[Row]:
    with _filled(_VALUE) as cache:
        one, two, one_locked, two_locked = interleaved(
            *(
                partial(_throughput, cache, cores, always_locks)
                for always_locks in (False, True)
                for cores in ([0], [0, 1])
            ),
            rounds=MANY_ROUNDS,
        )
    for measure, above, below, target in [
        ("two processes ÷ one", two, one, 1.6),
        ("one process, reads without the lock ÷ with it", one, one_locked, None),
        ("two processes, reads without the lock ÷ with it", two, two_locked, None),
    ]:
        row = ratio_row(f"Throughput at 90% reads: {measure}", above, below, target)
        row.ours = f"{median(above) / 1e6:.1f}M/s ÷ {median(below) / 1e6:.1f}M/s"
        yield row


def _loads_at_once(cache: SharedCache, count: int, collects: bool) -> float:
    """Every load holds its claim until all have begun."""

    async def main() -> None:
        all_begun, begun = asyncio.Event(), itertools.count(1)

        async def load() -> bytes:
            if next(begun) == count:
                all_begun.set()
            await all_begun.wait()
            return _VALUE

        await asyncio.gather(*(cache.aget_or_load(b"%d" % key, load) for key in range(count)))

    cache.clear()
    gc.collect()
    if not collects:
        gc.disable()
    try:
        start = time.perf_counter()
        asyncio.run(main())
        elapsed = time.perf_counter() - start
    finally:
        gc.enable()
    if len(cache) != count:
        raise RuntimeError(f"only {len(cache)} of {count} loads were stored")
    return elapsed


def many_loads() -> Iterator[Row]:
    """The garbage collector's passes make any burst of tasks cost more than its size would say."""
    for collects, words, target in (False, "paused", 5), (True, "running", None):
        with _filled(_VALUE) as cache:
            bursts = (partial(_loads_at_once, cache, count, collects) for count in (20_000, 5000))
            many, few = interleaved(*bursts)
        measure = f"Time of 20,000 loads at once ÷ 5,000, with the garbage collector {words}"
        yield cost_row(measure, many, few, target)
