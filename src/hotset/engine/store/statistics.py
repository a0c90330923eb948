"""What a store reports about itself and its entries."""

from dataclasses import dataclass
from typing import NamedTuple


class Description(NamedTuple):
    length: int  # of the value
    size_bytes: int  # of the whole entry
    ttl: int | None


class DatabaseSize(NamedTuple):
    entries: int
    expiring: int
    size_bytes: int


@dataclass(frozen=True)
class StoreStatistics:
    hits: int
    misses: int
    evictions: int
    expirations: int
    recoveries: int  # shards emptied because a process died while changing them
    used_bytes: int  # pages in use, and the store's own tables
    table_bytes: int  # the part of that which an empty store uses
    databases: tuple[DatabaseSize, ...]

    @property
    def entries(self) -> int:
        return sum(database.entries for database in self.databases)

    @property
    def size_bytes(self) -> int:
        """Keys, values and their entries' headers."""
        return sum(database.size_bytes for database in self.databases)

    @property
    def hit_rate(self) -> float:
        return self.hits / (self.hits + self.misses or 1)
