"""Measures hits from one thread and from two, for `threads`. It reads and writes JSON."""

import functools
import json
import os
import platform
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import cachebox

from benchmarks.results import MANY_ROUNDS, interleaved
from hotset import Cache, SharedCache, cached

_SECONDS = 0.1

Reader = Callable[[str], object]


def _throughput(read: Reader, keys_by_core: list[list[int]]) -> float:
    """Calls in a second, by a thread on each core. Each makes its own keys, as for a request."""
    barrier = threading.Barrier(len(keys_by_core))

    def work(core: int, numbers: list[int]) -> float:
        os.sched_setaffinity(0, {core})
        keys = [f"key:{number}" for number in numbers]
        barrier.wait()
        start, done = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < _SECONDS:
            _read_all(read, keys)
            done += len(keys)
        return done / elapsed

    with ThreadPoolExecutor(len(keys_by_core)) as pool:
        return sum(pool.map(work, range(len(keys_by_core)), keys_by_core))


def _read_all(read: Reader, keys: list[str]) -> None:
    for key in keys:
        read(key)


def _readers(entries: int, shared: SharedCache) -> dict[str, Reader]:
    """Each already has every key."""
    values = {f"key:{number}": b"%100d" % number for number in range(entries)}
    local, box = Cache[str, bytes](entries), cachebox.LRUCache(entries)
    for cache in local, box, shared:
        cache.update(values)
    readers: dict[str, Reader] = {
        "Cache.get": local.get,
        "cachebox": box.get,
        "memoized hit": cached(max_entries=entries)(lambda key: values[key]),
        "lru_cache": functools.lru_cache(entries)(lambda key: values[key]),
        "SharedCache.get": shared.get,
    }
    for read in readers.values():
        _read_all(read, list(values))
    return readers


def main() -> None:
    request = json.load(sys.stdin)
    keys_by_core, shared = request["keys_by_core"], SharedCache(f"benchmark-{os.getpid()}")
    try:
        readers = _readers(request["entries"], shared)
        runs = [
            functools.partial(_throughput, read, keys_by_core[:threads])
            for read in readers.values()
            for threads in (1, 2)
        ]
        outcomes = iter(interleaved(*runs, rounds=MANY_ROUNDS))
    finally:
        shared.destroy()
    if sys._is_gil_enabled():
        sys.exit("the GIL is on, so the threads did not run at once")
    rates = {name: [next(outcomes), next(outcomes)] for name in readers}
    json.dump([f"{platform.python_version()}t", rates], sys.stdout)


main()
