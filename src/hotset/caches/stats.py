"""What caches and memoized functions report about themselves."""

from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A cache's figures at one moment. Each cache's `stats` says whose traffic they count.

    Attributes:
        hits: Reads that found a value.
        misses: Reads that found none.
        hit_rate: The share of reads that were hits, from 0 to 1. With no reads it is 0.
        total_requests: The sum of hits and misses.
        current_size: The number of entries.
        size_bytes: The size of the entries.
        evictions: Live entries that were removed to make room.
        expired_removals: Entries that were removed because their time was up.
    """

    hits: int
    misses: int
    hit_rate: float = field(init=False)
    total_requests: int = field(init=False)
    current_size: int
    size_bytes: int
    evictions: int
    expired_removals: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "total_requests", self.hits + self.misses)
        object.__setattr__(self, "hit_rate", self.hits / (self.total_requests or 1))


class CacheInfo(NamedTuple):
    """A memoized function's figures, as `functools.lru_cache` gives them.

    Attributes:
        hits: Calls in this process that found a result.
        misses: Calls in this process that found none.
        maxsize: The cache's limit on entries, or None.
        currsize: The number of this function's entries.
    """

    hits: int
    misses: int
    maxsize: int | None
    currsize: int


@dataclass(frozen=True, kw_only=True)
class FunctionStats:
    """A memoized function's figures in this process.

    Attributes:
        hits: Calls that found a result to use.
        misses: Calls that found none.
        stale_hits: Calls that were given a result past its TTL.
        errors: Runs of the function that raised.
        load_seconds: The time that the function has run for.
        seconds_saved: The hits, times the mean time of a run.
    """

    hits: int
    misses: int
    stale_hits: int
    errors: int
    load_seconds: float
    seconds_saved: float


Stats.__module__ = CacheInfo.__module__ = FunctionStats.__module__ = (
    "hotset"  # which pickles then name
)
