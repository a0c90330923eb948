"""SharedCache: a named store, for all of a user's processes on this machine."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from operator import methodcaller
from typing import Any

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Serializer,
    Ttl,
    Unset,
    as_given,
    bytes_in,
    checked_serializer,
    default_seconds,
    key_list,
    known_elsewhere_as,
    limit_in,
)
from hotset.caches.base import CrossProcessCache, Key, Value
from hotset.caches.loading import Flight
from hotset.caches.shared.attachment import Attachment
from hotset.caches.shared.core import key_bytes
from hotset.caches.shared.records import read_record, swap_record
from hotset.caches.stats import Stats
from hotset.engine.named.opening import open_store
from hotset.engine.resizing.live import resize
from hotset.errors import HotsetError
from hotset.insight.curve import Curve
from hotset.persistence.restorer import Restorer
from hotset.persistence.snapshots import AnyPath, checked_snapshot
from hotset.persistence.store_snapshots import apply_file, save_store

_STEP = 1000  # entries to handle under one lock


class SharedCache(Attachment, CrossProcessCache[Value]):
    """A cache in shared memory, for all of a user's processes on this Linux machine.

    It creates the store of this name, or attaches to it. The store lasts until `destroy` or a
    reboot. Keys are str or bytes, and "a" is b"a". Bytes, text, integers and what JSON gives back
    exactly are stored so that the clients of `hotset serve` can read them. `SharedCache[Product]`
    tells type checkers what its values are.

    Any call raises CacheClosed after `close` or `destroy`, and LockTimeout if a process that was
    stopped holds the part of the store that it needs. If the store's file is deleted, all handles
    move to a new store within a second.

    A store that exists takes the settings given here if nobody else has it open. Otherwise it only
    grows, to a larger `max_bytes` or `max_entries`, and any other difference logs a warning.

    Args:
        name: The store's name.
        max_bytes: The store's size, as a number or text such as "64MiB". A new one gets 32 MiB.
        max_entries: The most entries for the store to hold.
        ttl: How long an entry lasts if a write through this handle gives no TTL, in seconds or as
            a timedelta. None never expires.
        policy: What the store evicts first: "lru" (the default), "fifo", "lfu" or "tinylfu".
        shards: The number of parts of the store that are locked separately.
        compress_over: The size above which this handle compresses the values that it writes.
        serializer: Has `dumps` and `loads` for all other values. The default is pickle.
        curve: Whether this handle samples the store's traffic for `curve()`.

    Raises:
        StoreError: The store cannot be created or opened, or is in use in another PID or time
            namespace.
        TypeError: An argument is of the wrong type.
        ValueError: An argument's value is not valid.
    """

    __module__ = "hotset"  # which pickles then name

    @known_elsewhere_as(maxsize="max_entries", size_limit="max_bytes")
    def __init__(
        self,
        name: str,
        *,
        max_bytes: int | str | None = None,
        max_entries: int | None = None,
        ttl: Duration | None = None,
        policy: str | None = None,
        shards: int | None = None,
        compress_over: int | str | None = None,
        serializer: Serializer | None = None,
        curve: bool = False,
    ) -> None:
        checked_serializer(serializer)
        self.default_ttl = None if ttl is None else default_seconds(ttl)
        self.compress_over = 0 if compress_over == 0 else bytes_in(compress_over, "compress_over")
        store = open_store(
            name,
            max_bytes=bytes_in(max_bytes),
            max_entries=limit_in(max_entries, "max_entries"),
            policy=policy,
            shards=limit_in(shards, "shards"),
        )
        self.name = name
        self._configure(self.default_ttl, serializer or pickle)
        self._start(store, curve=curve)

    @property
    def max_bytes(self) -> int:  # type: ignore[override]
        """The store's size, which any process may change."""
        return self._header.max_bytes

    @property
    def max_entries(self) -> int | None:  # type: ignore[override]
        """The most entries that the store holds, or None if only its size limits them."""
        return self._header.max_entries

    @property
    def policy(self) -> str:
        """The name of the store's eviction policy."""
        return self._header.policy

    @property
    def shards(self) -> int:
        """The number of parts of the store that are locked separately."""
        return self._header.shards

    def resize(
        self,
        max_bytes: int | str | None = None,
        max_entries: int | Unset | None = UNSET,
        *,
        policy: str | None = None,
    ) -> None:
        """Change the store's limits or policy, for all processes, while they go on using it.

        Growing loses nothing. Shrinking evicts the coldest entries, and returns once their memory
        has been given back. What is left out stays as it is.

        Args:
            max_bytes: The store's size, as a number or text such as "256MiB".
            max_entries: The most entries for the store to hold. None removes the limit.
            policy: "lru", "fifo", "lfu" or "tinylfu". Entries keep their order of eviction.

        Raises:
            ValueError: A value is not valid, or the size is above the store's ceiling.
            StoreError: There is no memory for that size, or the store has an older hotset's layout.
            LockTimeout: A stopped process holds up the change, which ends when it goes on.
        """
        given = {"max_bytes": bytes_in(max_bytes), "policy": policy}
        settings: dict[str, object] = {
            name: value for name, value in given.items() if value is not None
        }
        if not isinstance(max_entries, Unset):
            settings["max_entries"] = limit_in(max_entries, "max_entries")
        resize(self._db.store, lambda header: header.changed(**settings))

    def __len__(self) -> int:
        while self._free_dead_entries(_STEP):
            pass
        return len(self._db)

    def __iter__(self) -> Iterator[Key]:
        """Give each key that is there throughout once, as str if it is UTF-8."""
        for names in self._db.scan_all(_STEP):
            yield from map(as_given, names)

    def ttl(self, key: Key) -> float | None:
        """Tell how long an entry has left.

        Args:
            key: The entry's key.

        Returns:
            Seconds, to the millisecond, or None if it never expires.

        Raises:
            KeyError: The key is missing.
        """
        if (found := self._db.describe(key_bytes(key))) is None:
            raise KeyError(key)
        return None if found.ttl is None else found.ttl / 1000

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Value]:
        """Read several entries, as they all were at one moment.

        Args:
            keys: The keys to read. Each counts as a hit or a miss.

        Returns:
            The keys that were found, with their values.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        return self._get_many(key_list(keys))

    def set_many(self, mapping: Mapping[Key, Value], ttl: Ttl = UNSET) -> None:
        """Store several entries at one moment.

        Args:
            mapping: The keys and their values.
            ttl: How long each lasts, as for `set`.

        Raises:
            ValueTooLarge: A value can never fit.
            TypeError: A key is not str or bytes.
        """
        items = {key_bytes(key): self._encode(value) for key, value in dict(mapping).items()}
        self._db.set_many(items, self._milliseconds(ttl))

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove several entries at one moment.

        Args:
            keys: The keys to remove.

        Returns:
            How many of them were there.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        return self._db.delete(*map(key_bytes, key_list(keys)))

    def _delete_where(self, matches: Callable[[Any], bool]) -> int:
        return self._delete_names(lambda name: matches(as_given(name)))

    def _delete_prefix(self, prefix: Key) -> int:
        return self._delete_names(methodcaller("startswith", key_bytes(prefix)))

    def _delete_names(self, matches: Callable[[bytes], bool]) -> int:
        """The store cannot list the keys that are being loaded, so this outdates every load."""
        self._db.store.trip_load_watches()
        names = chain.from_iterable(self._db.scan_all(_STEP))
        return sum(map(self.delete, filter(matches, names)))

    def clear(self) -> None:
        """Remove every entry, for all processes."""
        self._db.clear()

    def stats(self) -> Stats:
        """Return the store's figures, which count all processes and the server's clients."""
        entries = len(self)
        totals = self._db.store.statistics()
        return Stats(
            hits=totals.hits,
            misses=totals.misses,
            current_size=entries,
            size_bytes=totals.databases[0].size_bytes,
            evictions=totals.evictions,
            expired_removals=totals.expirations,
        )

    def save(self, path: AnyPath) -> int:
        """Write the store to a snapshot, all or nothing.

        Args:
            path: The file to write or replace.

        Returns:
            The number of entries written.

        Raises:
            OSError: The file cannot be written.
        """
        return save_store(self._db.store, path)

    def load(self, path: AnyPath) -> int:
        """Add a snapshot's entries. It may hold pickles, so load only a file that you trust.

        Args:
            path: A file written by `save` or `hotset dump`.

        Returns:
            The number of entries added.

        Raises:
            OSError: The file cannot be read.
            DataError: The file is damaged, or is from a newer hotset.
        """
        with checked_snapshot(path) as snapshot:
            apply_file(restorer := Restorer(self._db.store), snapshot)
        return restorer.stored

    def _curve(self) -> Curve | None:
        _ = self._db  # which raises if it is closed
        return self._analyzer.curve() if self._analyzer else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def __reduce__(self) -> tuple[object, ...]:
        serializer = None if self._serializer is pickle else self._serializer
        return partial(
            type(self),
            ttl=self.default_ttl,
            compress_over=self.compress_over,
            serializer=serializer,
            curve=self._wants_curve,
        ), (self.name,)

    # Records

    def _read_record(self, name: str) -> tuple[bytes, float | None] | None:
        return read_record(self._db, name.encode(), self.policy == "fifo")

    def _swap_record(self, name: str, old: bytes | None, new: bytes, seconds: float | None) -> bool:
        return swap_record(self._db, name.encode(), old, new, self._milliseconds(seconds))

    # Single flight. A claim decides who loads, and a watch tells whether the key was written.

    def _flight_key(self, key: Key) -> Hashable:
        return key_bytes(key)

    def _claim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        key_hash, claims = self._key_hash(key), self._claims
        flight.release_claim = partial(claims.release, key_hash, flight)
        if not (claims.take(key_hash, flight) or force):
            return False
        flight.watch = self._start_watch(key)
        return True

    def _is_current(self, key: Key, flight: Flight) -> bool:
        return flight.watch is None or self._check_watch(key, flight.watch, False)

    def _unclaim(self, key: Key, flight: Flight) -> None:
        if flight.release_claim:
            flight.release_claim()
            flight.release_claim = None  # which refers to the flight
        if flight.watch is not None:
            with suppress(HotsetError):  # a watch that is never ended does no harm
                self._check_watch(key, flight.watch, True)
