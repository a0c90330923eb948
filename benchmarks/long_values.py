"""SharedCache with long values, beside one copy of as many bytes."""

import os
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from benchmarks.results import MANY_ROUNDS, Row, interleaved, ratio_row
from hotset import SharedCache
from hotset.units import format_seconds, format_size

_KIB, _MIB = 2**10, 2**20
_BYTES_PER_ROUND = 32 * _MIB

_MAKERS: dict[str, Callable[[int], object]] = {
    "bytes": random.Random(1).randbytes,
    "ASCII text": lambda length: "x" * length,
    "other text": lambda length: "abcdefé" * (length // 8),
    "JSON strings": lambda length: ["x" * (_KIB - 3)] * (length // _KIB),
    "pickled bytes": lambda length: (b"x" * length,),
}
_CASES = [  # the method, the value's kind and length, and the target
    ("get", "bytes", _MIB, 0.4),
    *(("get", "bytes", length, None) for length in (4 * _KIB, 64 * _KIB, 16 * _MIB, 96 * _MIB)),
    *(("get", kind, _MIB, None) for kind in _MAKERS if kind != "bytes"),
    ("get_many", "bytes", _MIB, None),
    ("set", "bytes", _MIB, None),
    ("set", "pickled bytes", _MIB, None),
]


def _time_each(function: Callable[[], object], count: int) -> float:
    start = time.perf_counter()
    for _ in range(count):
        function()
    return (time.perf_counter() - start) / count


def _times(method: str, value: object, length: int) -> list[list[float]]:
    """Those of the method, and those of a copy into a new bytes object."""
    cache = SharedCache(f"benchmark-{os.getpid()}", max_bytes=length + 32 * _MIB)
    try:
        cache["k"] = value
        arguments = {"get": ["k"], "get_many": [["k"]], "set": ["k", value]}[method]
        contenders = partial(getattr(cache, method), *arguments), memoryview(b"x" * length).tobytes
        count = max(_BYTES_PER_ROUND // length, 1)
        timings = (partial(_time_each, each, count) for each in contenders)
        return interleaved(*timings, rounds=MANY_ROUNDS)
    finally:
        cache.destroy()


def long_values() -> Iterator[Row]:
    for method, kind, length, target in _CASES:
        ours, copy = _times(method, _MAKERS[kind](length), length)
        measure = f"One copy's time ÷ SharedCache.{method}'s, {format_size(length)} of {kind}"
        row = ratio_row(measure, copy, ours, target)
        row.ours, row.peer = format_seconds(median(ours)), f"a copy {format_seconds(median(copy))}"
        yield row
