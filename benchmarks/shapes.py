"""@cached in each shape of function and of call that users write, beside the same on a peer."""

import asyncio
import dataclasses
import enum
import functools
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from decimal import Decimal
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import async_lru
import cachetools
import diskcache

from benchmarks.library import KEYS, Timing, skewed, time_each
from benchmarks.results import MANY_ROUNDS, Row, interleaved, ratio_row
from hotset import Cache, SharedCache, cached
from hotset.units import format_seconds

Decorator = Callable[[Any], Any]


class Colour(enum.Enum):
    RED = 1


@dataclasses.dataclass(frozen=True)
class Query:
    text: str
    page: int


class Shape(NamedTuple):
    """`definition` has one decorator, `@memoize`. In `call`, `x` is each of the arguments."""

    name: str
    definition: str
    call: str
    target: float | None = None
    argument: Callable[[int], object] = lambda number: number


def _function(parameters: str) -> str:
    return f"@memoize\ndef f({parameters}): pass"


def _member(parameters: str, above: str = "") -> str:
    return f"class C:\n {above}\n @memoize\n def f({parameters}): pass\no = C()"


_ONE = _function("a")
_PROPERTY = _member("self", "@property") + "\ninstances = [C() for _ in range(KEYS)]"
SHAPES = [
    Shape("a default left out", _function("a, b=2"), "f(x)", 0.9),
    Shape("a method", _member("self, a"), "o.f(x)", 0.9),
    Shape("a bound method", _member("self, a") + "\nf = o.f", "f(x)", 0.9),
    Shape("a property", _PROPERTY, "instances[x].f", 0.9),
    Shape("keywords", _function("a, b"), "f(a=x, b='y')", 1.0),
    Shape("keyword-only parameters", _function("a, *, b, c=3"), "f(x, b='y')", 1.0),
    Shape("*args and **kwargs", _function("*args, **kwargs"), "f(x, 2, z=3, y='y')", 0.8),
    Shape("a float and a tuple", _function("a, b"), "f(x, (1, 'y'))", 0.8, lambda n: n + 0.5),
    Shape("a class method", _member("cls, a", "@classmethod"), "C.f(x)"),
    Shape("an enum", _function("a, b"), "f(x, RED)"),
    Shape("a UUID", _ONE, "f(x)", argument=lambda n: uuid.UUID(int=n)),
    Shape("a Decimal", _ONE, "f(x)", argument=lambda n: Decimal(n) / 4),
    Shape("a zoned datetime", _ONE, "f(x)", argument=lambda n: datetime.fromtimestamp(n, UTC)),
    Shape("a dataclass", _ONE, "f(x)", argument=lambda n: Query("text", n)),
]
_LOOP = """
def run(arguments):
    start = perf_counter()
    for x in arguments:
        {}
    return (perf_counter() - start) / len(arguments)
"""


def _timing(shape: Shape, memoize: Decorator, numbers: list[int]) -> Timing:
    """The call is written out in a loop of its own, as a program would have it."""
    names = {"__name__": __name__, "__file__": __file__, "perf_counter": time.perf_counter}
    names |= {"memoize": memoize, "KEYS": KEYS, "RED": Colour.RED}
    exec(shape.definition + _LOOP.format(shape.call), names)
    timing = functools.partial(names["run"], [shape.argument(number) for number in numbers])
    timing()
    return timing


def _row(what: str, ours: Timing, name: str, peer: Timing, target: float | None) -> Row:
    own, others = interleaved(ours, peer, rounds=MANY_ROUNDS)
    row = ratio_row(f"{name}'s time ÷ ours, {what}", others, own, target)
    row.ours, row.peer = format_seconds(median(own)), f"{name} {format_seconds(median(others))}"
    return row


def _beside_lru_cache(what: str, shape: Shape, numbers: list[int], entries: int) -> Row:
    ours, peer = (
        _timing(shape, memoize, numbers)
        for memoize in (cached(max_entries=entries), functools.lru_cache(entries))
    )
    return _row(what, ours, "lru_cache", peer, shape.target)


def hits() -> Iterator[Row]:
    """Each argument is equal to the one that was stored, and is mostly another object."""
    numbers = skewed(50_000)
    rows = [_beside_lru_cache(f"a hit with {each.name}", each, numbers, KEYS) for each in SHAPES]
    worst, shape = min(zip(rows, SHAPES, strict=True), key=lambda pair: pair[0].figure)
    worst.chart_label = f"worst shape of hit, {shape.name}: lru_cache"
    yield from rows
    mean = geometric_mean(row.figure for row in rows)
    measure = f"lru_cache's time ÷ ours, the geometric mean of those {len(rows)} shapes"
    yield Row(measure, mean, chart_label=f"mean of {len(rows)} shapes of hit: lru_cache")


def misses() -> Iterator[Row]:
    """The function does nothing, and each miss evicts."""
    numbers = list(range(50_000))
    row = _beside_lru_cache("a miss", Shape("", _ONE, "f(x)", 0.3), numbers, 1024)
    row.chart_label = "memoized miss: lru_cache"
    yield row
    for shape in SHAPES[1], SHAPES[4]:
        what = f"a miss with {shape.name}"
        yield _beside_lru_cache(what, shape._replace(target=None), numbers, 1024)


def with_key() -> Iterator[Row]:
    numbers, shape = skewed(50_000), Shape("", _function("db, a"), "f(None, x)")
    peer = cachetools.cached(cachetools.LRUCache(KEYS), key=lambda db, a: a)
    ours = cached(max_entries=KEYS, key=lambda db, a: a)
    timings = [_timing(shape, memoize, numbers) for memoize in (ours, peer)]
    yield _row("a hit with key=", timings[0], "cachetools", timings[1], 2)
    shape = Shape("", _ONE, "f(x)")
    peer = functools.lru_cache(KEYS)
    timings = [_timing(shape, each, numbers) for each in (cached(Cache(KEYS, ttl=3600)), peer)]
    yield _row("a hit in a given Cache with a TTL", timings[0], "lru_cache", timings[1], None)


def awaited() -> Iterator[Row]:
    async def function(number: int) -> None:
        pass

    async def run(memoized: Any, numbers: list[int]) -> float:
        start = time.perf_counter()
        for number in numbers:
            await memoized(number)
        return (time.perf_counter() - start) / len(numbers)

    def timing(memoize: Decorator, numbers: list[int]) -> Timing:
        memoized = memoize(function)
        runner.run(run(memoized, numbers))
        return lambda: runner.run(run(memoized, numbers))

    with asyncio.Runner() as runner:
        for what, numbers, entries, target in [
            ("an awaited hit", skewed(50_000), KEYS, 2),
            ("an awaited miss", list(range(2000)), 1024, None),
        ]:
            ours = timing(cached(max_entries=entries), numbers)
            peer = timing(async_lru.alru_cache(entries), numbers)
            yield _row(what, ours, "async-lru", peer, target)


def on_a_store() -> Iterator[Row]:
    numbers, cache = skewed(50_000), SharedCache(f"benchmark-{os.getpid()}")
    try:
        cache.set_many({f"key:{number}": None for number in range(KEYS)})
        gets = functools.partial(time_each, cache.get, [f"key:{number}" for number in numbers])
        for shape in Shape("one argument", _ONE, "f(x)", 0.3), SHAPES[4]._replace(target=0.3):
            ours = _timing(shape, cached(cache), numbers)
            what = f"a hit on that store with {shape.name}"
            yield _row(what, ours, "SharedCache.get", gets, shape.target)
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, diskcache.Cache(folder) as peer:
            shape = Shape("", _ONE + "\nfresh = iter(range(10**9))", "f(next(fresh))")
            ours, other = (
                _timing(shape, each, [0] * 500) for each in (cached(cache), peer.memoize())
            )
            yield _row("a miss on a store", ours, "diskcache", other, None)
    finally:
        cache.destroy()
