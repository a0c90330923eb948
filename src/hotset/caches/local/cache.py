"""Cache: Python objects, by reference, in this process."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any, Literal

from hotset.caches.arguments import (
    Duration,
    bytes_in,
    default_seconds,
    known_elsewhere_as,
    limit_in,
)
from hotset.caches.base import BaseCache, K, V
from hotset.caches.loading import Flight
from hotset.caches.local.core import LocalCore
from hotset.caches.sizes import deep_size
from hotset.caches.stats import Stats
from hotset.engine.policies import POLICIES, check_policy
from hotset.errors import ValueTooLarge
from hotset.insight.curve import Capacity, Curve, estimate
from hotset.insight.miniatures import Miniatures

Reason = Literal["evicted", "expired", "deleted", "replaced"]


class Cache(LocalCore, BaseCache[K, V]):
    """A thread-safe cache of any objects under any hashable keys. With no limit it is unbounded.

    `max_bytes` limits the sum of `sizeof(value)`, which by default counts all that a value
    holds. `on_remove(key, value, reason)` is called after an entry has gone. `clock` returns
    seconds. With `curve=True` the cache samples its traffic for `curve()`.
    """

    _has_curve = False

    @known_elsewhere_as(maxsize="max_entries", getsizeof="sizeof", timer="clock")
    def __init__(
        self,
        max_entries: int | None = None,
        *,
        max_bytes: int | str | None = None,
        ttl: Duration | None = None,
        policy: str = "lru",
        sizeof: Callable[[V], int] | None = None,
        on_remove: Callable[[K, V, Reason], object] | None = None,
        clock: Callable[[], float] | None = None,
        curve: bool = False,
    ) -> None:
        check_policy(policy)
        for name, function in {"sizeof": sizeof, "on_remove": on_remove, "clock": clock}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}")
        self.max_entries = limit_in(max_entries, "max_entries")
        self.max_bytes = bytes_in(max_bytes)
        self.default_ttl = None if ttl is None else default_seconds(ttl)
        self.policy = policy
        if curve and not (self.max_entries or self.max_bytes):
            raise ValueError("the curve is around a cache's size, so give max_entries or max_bytes")
        self._has_curve = curve
        self._set_up(sizeof or (deep_size if self.max_bytes else None), on_remove, clock)

    def _set_up(self, *functions: object) -> None:
        policy = POLICIES.index(self.policy)
        self._configure(self.max_entries, self.max_bytes, self.default_ttl, policy, *functions)
        if self._has_curve:
            self._miniatures = Miniatures(self.policy, self.max_entries, self.max_bytes, 10**6)

    def __iter__(self) -> Iterator[K]:
        """Over the keys as they are now, the next victim first."""
        return iter(self._keys())

    def stats(self) -> Stats:
        """`size_bytes` is zero unless the cache has `max_bytes` or `sizeof`."""
        hits, misses, entries, size, evictions, expirations = self._figures()
        return Stats(
            hits=hits,
            misses=misses,
            current_size=entries,
            size_bytes=size,
            evictions=evictions,
            expired_removals=expirations,
        )

    def _curve(self) -> Curve | None:
        capacity = Capacity(self.max_entries, self.max_bytes, self.max_bytes)
        return estimate(self._miniatures, capacity) if self._miniatures else None

    def save(self, path: str | os.PathLike[str]) -> int:
        """Write a snapshot, all or nothing, and return the number of entries."""
        from hotset.caches.local.saving import save_items  # most programs never need it

        return save_items(path, self._entries(), len(self))

    def load(self, path: str | os.PathLike[str]) -> int:
        """Add a snapshot's entries, and return how many. It may hold pickles, so trust it."""
        from hotset.caches.local.saving import load_items

        loaded = 0
        for key, value, ttl in load_items(path):
            with suppress(ValueTooLarge):
                self.set(key, value, ttl)
                loaded += 1
        return loaded

    def close(self) -> None:
        """Let go of every entry."""
        self.clear()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(max_entries={self.max_entries}, max_bytes={self.max_bytes}, "
            f"ttl={self.default_ttl}, policy={self.policy!r})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A copy has the settings, the entries in order, and the time that each has left."""
        functions = self._sizeof, self._on_remove, self._clock
        return _blank, (type(self),), (vars(self), functions, list(self._entries()))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        attributes, functions, entries = state
        vars(self).update(attributes)
        self._set_up(*functions)
        for key, value, ttl in entries:
            self.set(key, value, ttl)

    def _flight_key(self, key: K) -> Hashable:
        return key

    def _claim(self, key: K, flight: Flight, *, force: bool) -> bool:
        return True

    def _is_current(self, key: K, flight: Flight) -> bool:
        return not flight.is_outdated

    def _unclaim(self, key: K, flight: Flight) -> None:
        pass

    def _discard_where(self, is_doomed: Callable[[Any], bool]) -> None:
        self.delete_many(filter(is_doomed, [*self._flights.copy(), *self]))


def _blank(kind: type[Cache[K, V]]) -> Cache[K, V]:
    return kind.__new__(kind)
