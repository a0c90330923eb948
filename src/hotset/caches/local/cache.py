"""Cache: Python objects, by reference, in this process."""

from __future__ import annotations

import copyreg
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from hotset.caches.arguments import (
    Duration,
    bytes_in,
    default_seconds,
    known_elsewhere_as,
    limit_in,
)
from hotset.caches.base import BaseCache
from hotset.caches.contract import K, V
from hotset.caches.isolation import Isolation, Undo, register
from hotset.caches.loading import Flight
from hotset.caches.local.core import LocalCore
from hotset.caches.sizes import deep_size
from hotset.engine.policies import POLICIES, check_policy
from hotset.errors import ValueTooLarge
from hotset.insight.miniatures import Miniatures

if TYPE_CHECKING:  # slow to import, so the methods that return them do it
    from hotset.caches.stats import Stats
    from hotset.insight.curve import Curve

Reason = Literal["evicted", "expired", "deleted", "replaced"]


class Cache(LocalCore, BaseCache[K, V]):
    """A thread-safe cache of any objects, kept by reference under any hashable keys.

    With no limit it is unbounded.

    Args:
        max_entries: The most entries to hold.
        max_bytes: The limit on the sum of `sizeof(value)`, as a number or text such as "64MiB".
        ttl: How long an entry lasts if its write gives no TTL, in seconds or as a timedelta.
            None never expires.
        policy: What to evict first: "lru", "fifo", "lfu" or "tinylfu".
        sizeof: Gives a value's size when it is stored. The default counts all that it holds.
        on_remove: Called with the key, the value and the reason after an entry has gone, perhaps
            on another thread. The reason is "evicted", "expired", "deleted" or "replaced".
            What it raises is logged.
        clock: Gives the time in seconds, in the place of the monotonic clock.
        curve: Whether to sample the traffic for `curve()`, which needs a limit.

    Raises:
        TypeError: An argument is of the wrong type.
        ValueError: A limit or the TTL is not above zero, or the policy is unknown.
    """

    __module__ = "hotset"  # which pickles then name
    _has_curve = False
    # What the keys of a memoized function's own cache leave out. A snapshot's keys have it.
    _scope: Hashable = None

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

    @cached_property
    def _memoized(self) -> dict[Hashable, Any]:
        """What `cached` knows of the functions that use this cache. A copy does not get it."""
        return vars(self).setdefault("_memoized", {})  # type: ignore[no-any-return]

    def _set_up(self, *functions: object) -> None:
        policy = POLICIES.index(self.policy)
        self._configure(self.max_entries, self.max_bytes, self.default_ttl, policy, *functions)
        self._start_curve()
        register(self)

    def _start_curve(self) -> None:
        if self._has_curve:
            self._miniatures = Miniatures(self.policy, self.max_entries, self.max_bytes, 10**6)

    def __iter__(self) -> Iterator[K]:
        """Iterate over the keys as they are now, the next to be evicted first."""
        return iter(self._keys())

    def stats(self) -> Stats:
        """Return the cache's figures. `size_bytes` is zero without `max_bytes` or `sizeof`."""
        import hotset.caches.stats  # `from ... import` is much slower to repeat

        hits, misses, entries, size, evictions, expirations = self._figures()
        return hotset.caches.stats.Stats(
            hits=hits,
            misses=misses,
            current_size=entries,
            size_bytes=size,
            evictions=evictions,
            expired_removals=expirations,
        )

    def _curve(self) -> Curve | None:
        from hotset.insight.curve import Capacity, estimate

        capacity = Capacity(self.max_entries, self.max_bytes, self.max_bytes)
        return estimate(self._miniatures, capacity) if self._miniatures else None

    def save(self, path: str | os.PathLike[str]) -> int:
        """Write the entries to a snapshot, all or nothing.

        Args:
            path: The file to write or replace.

        Returns:
            The number of entries written.

        Raises:
            OSError: The file cannot be written.
            Exception: Whatever `pickle` raises for a key or a value.
        """
        from hotset.caches.local.saving import save_items  # most programs never need it

        items = self._entries()
        if self._scope:
            items = (((self._scope, key), value, ttl) for key, value, ttl in items)  # type: ignore[misc]
        return save_items(path, items, len(self))

    def load(self, path: str | os.PathLike[str]) -> int:
        """Add a snapshot's entries. It may hold pickles, so load only a file that you trust.

        Args:
            path: A file written by `save` or `hotset dump`.

        Returns:
            The number of entries added. Those that have expired or can never fit are left out, and
            so, with a warning, are those that can no longer be unpickled.

        Raises:
            OSError: The file cannot be read.
            DataError: The file is damaged, or is from a newer hotset.
        """
        from hotset.caches.local.saving import read_items

        loaded = 0
        for key, value, ttl in read_items(path):
            is_in_scope = self._scope and type(key) is tuple and key[:1] == (self._scope,)
            with suppress(ValueTooLarge):
                self.set(key[1] if is_in_scope else key, value, ttl)
                loaded += 1
        return loaded

    def close(self) -> None:
        """Remove every entry. The cache can still be used afterwards."""
        self.clear()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(max_entries={self.max_entries}, max_bytes={self.max_bytes}, "
            f"ttl={self.default_ttl}, policy={self.policy!r})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A copy has the settings, the entries in order, and the time that each has left."""
        functions = self._sizeof, self._on_remove, self._clock
        attributes = {name: each for name, each in vars(self).items() if name != "_memoized"}
        state = attributes, functions, list(self._entries())
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        attributes, functions, entries = state
        vars(self).update(attributes)
        self._set_up(*functions)
        for key, value, ttl in entries:
            self.set(key, value, ttl)

    def _delete_where(self, matches: Callable[[Any], bool]) -> int:
        return self.delete_many(filter(matches, [*self._flights, *self]))

    def _isolate(self, isolation: Isolation) -> Undo:
        contents, miniatures = self._set_aside(), self._miniatures
        self._start_curve()

        def undo(cache: Cache[K, V]) -> None:
            cache._miniatures = miniatures
            cache._put_back(contents)

        return undo

    # Single flight. No other process can see this cache, so every claim is granted.

    def _flight_key(self, key: K) -> Hashable:
        return key

    def _claim(self, key: K, flight: Flight, *, force: bool) -> bool:
        return True

    def _is_current(self, key: K, flight: Flight) -> bool:
        return not flight.is_outdated

    def _unclaim(self, key: K, flight: Flight) -> None:
        pass
