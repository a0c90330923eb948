"""What caches and memoized functions report about themselves."""

from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True, kw_only=True)
class Stats:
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
    """As `functools.lru_cache` gives it."""

    hits: int
    misses: int
    maxsize: int | None
    currsize: int
