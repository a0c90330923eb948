"""Cache and @cached beside other caches in a process, on skewed keys."""

import functools
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import accumulate
from statistics import median
from typing import Any

import cachebox
import cachetools
import theine
import warp_cache

from benchmarks.results import MANY_ROUNDS, Row, interleaved, ratio_row
from hotset import Cache, cached
from hotset.units import format_seconds

KEYS = 10_000
_OPERATIONS = 100_000
_TTL = 3600

Timing = Callable[[], float]


def skewed(count: int = _OPERATIONS, keys: int = KEYS, seed: int = 1) -> list[int]:
    """Numbers below `keys`, of which the nth is drawn in proportion to 1/n (Zipf's law)."""
    weights = list(accumulate(1 / rank for rank in range(1, keys + 1)))
    return random.Random(seed).choices(range(keys), cum_weights=weights, k=count)


def time_each(function: Callable[[Any], object], keys: list[Any]) -> float:
    start = time.perf_counter()
    for key in keys:
        function(key)
    return (time.perf_counter() - start) / len(keys)


def time_each_with(function: Callable[[Any, Any], object], keys: list[Any], value: object) -> float:
    start = time.perf_counter()
    for key in keys:
        function(key, value)
    return (time.perf_counter() - start) / len(keys)


def compare(
    what: str,
    ours: Timing,
    peers: dict[str, Timing],
    *targets: float | None,
    aim: float | None = None,
) -> Iterator[Row]:
    """A row for each peer that has a target. The first also has the aim, and lists the others."""
    own, *others = interleaved(ours, *peers.values(), rounds=MANY_ROUNDS)
    times = dict(zip(peers, others, strict=True))
    for number, (name, target) in enumerate(zip(peers, targets, strict=False)):
        row = ratio_row(f"{name}'s time ÷ ours, {what}", times[name], own, target)
        shown = [name, *list(peers)[len(targets) :]] if number == 0 else [name]
        row.aim = None if number else aim
        row.ours = format_seconds(median(own))
        row.peer = ", ".join(f"{each} {format_seconds(median(times[each]))}" for each in shown)
        row.chart_label = f"{what}: {name}"
        yield row


def _contenders(ttl: int | None) -> dict[str, tuple[Any, Any]]:
    """Each cache's quickest way to get and to set."""
    ours = Cache(KEYS, ttl=ttl)
    box = cachebox.TTLCache(KEYS, ttl) if ttl else cachebox.LRUCache(KEYS)
    tools = cachetools.TTLCache(KEYS, ttl) if ttl else cachetools.LRUCache(KEYS)
    other, plain = theine.Cache(KEYS), {}
    lifetime = timedelta(seconds=ttl) if ttl else None
    return {
        "hotset": (ours.get, ours.set),
        "cachebox": (box.get, box.insert),
        "cachetools": (tools.get, tools.__setitem__),
        "theine": (other.get, functools.partial(other.set, ttl=lifetime)),
        "dict": (plain.get, plain.__setitem__),
    }


def cache() -> Iterator[Row]:
    """There are twice as many keys as fit, so some gets miss and some sets evict."""
    names = [f"key:{number}" for number in range(2 * KEYS)]
    keys = [names[number] for number in skewed(keys=2 * KEYS)]
    for ttl in None, _TTL:
        contenders = _contenders(ttl)
        sets = {n: functools.partial(time_each_with, c[1], keys, 1) for n, c in contenders.items()}
        gets = {n: functools.partial(time_each, c[0], keys) for n, c in contenders.items()}
        for name, timings in ("set", sets), ("get", gets):
            what = f"Cache.{name}" + (" with a TTL" if ttl else "")
            yield from compare(what, timings.pop("hotset"), timings, 1.0, aim=1.25)


def memoized() -> Iterator[Row]:
    decorators = {
        "hotset": cached(max_entries=KEYS),
        "lru_cache": functools.lru_cache(KEYS),
        "warp-cache": warp_cache.cache(max_size=KEYS),
        "cachebox": lambda function: cachebox.cached(cachebox.LRUCache(KEYS))(function),
        "cachetools": lambda function: cachetools.cached(cachetools.LRUCache(KEYS))(function),
    }
    keys = skewed()
    for what, function, timer in [
        ("memoized hit", lambda x: x, time_each),
        (
            "memoized hit of two arguments",
            lambda x, y: x,
            functools.partial(time_each_with, value="y"),
        ),
    ]:
        timings = {
            n: functools.partial(timer, each(function), keys) for n, each in decorators.items()
        }
        for timing in timings.values():
            timing()
        yield from compare(what, timings.pop("hotset"), timings, 0.8, 1.0, aim=1.0)


_MEASURE_TIME = """
from time import perf_counter
start = perf_counter()
{}
print(perf_counter() - start)
"""
_USE_CACHED = """
from hotset import cached
@cached(ttl=60)
def square(n):
    return n * n
assert square(7) == square(7) == 49
"""


def _time_in_fresh_interpreter(program: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _MEASURE_TIME.format(program)]))


def import_time() -> Iterator[Row]:
    """From the first import to a miss and a hit. The interpreter's own start is not counted."""
    ours, peer = (
        functools.partial(_time_in_fresh_interpreter, program)
        for program in (_USE_CACHED, "import asyncio")
    )
    own, others = interleaved(ours, peer, rounds=MANY_ROUNDS)
    row = ratio_row("Time of `import asyncio` ÷ importing and using `cached`", others, own, 1.25)
    row.ours, row.peer = format_seconds(median(own)), f"asyncio {format_seconds(median(others))}"
    yield row


_MEASURE_MEMORY = """
import cachebox, hotset, resource
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
keys = list(range(1_000_000))
before, cache = resident(), {}
for key in keys:
    cache[key] = key
assert len(cache) == len(keys)
print((resident() - before) / len(keys))
"""


def cache_memory() -> Iterator[Row]:
    """Each in a fresh process. The keys and values themselves are not counted."""
    for what, *makers in [
        ("", "hotset.Cache(10**6)", "cachebox.LRUCache(10**6)"),
        (" with a TTL", "hotset.Cache(10**6, ttl=3600)", "cachebox.TTLCache(10**6, 3600)"),
    ]:
        ours, peer = (
            float(subprocess.check_output([sys.executable, "-c", _MEASURE_MEMORY.format(maker)]))
            for maker in makers
        )
        measure = f"Our bytes per entry ÷ cachebox's, 1M entries{what}"
        yield Row(measure, ours / peer, 1.0, True, f"{ours:.1f} B", f"cachebox {peer:.1f} B")
