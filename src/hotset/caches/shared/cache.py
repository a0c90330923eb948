"""SharedCache: a named store, for all of a user's processes on this machine."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from hotset.caches import sweeper
from hotset.caches.arguments import (
    UNSET,
    Duration,
    Serializer,
    Ttl,
    as_given,
    bytes_in,
    checked_serializer,
    default_seconds,
    known_elsewhere_as,
    limit_in,
)
from hotset.caches.base import BaseCache, listed
from hotset.caches.loading import Flight
from hotset.caches.shared.claims import claims_on
from hotset.caches.shared.core import SharedCore, key_bytes
from hotset.caches.stats import Stats
from hotset.engine.store.database import Database
from hotset.engine.store.named import destroy_store, open_store, store_path
from hotset.errors import CacheClosed, HotsetError
from hotset.insight.analyzer import Analyzer
from hotset.insight.curve import Curve
from hotset.persistence.restorer import Restorer
from hotset.persistence.snapshots import AnyPath, checked_snapshot
from hotset.persistence.store_snapshots import apply_file, save_store

Key = str | bytes

_STEP = 1000  # entries to handle under one lock


class SharedCache(SharedCore, BaseCache[Key, Any]):
    """Creates the store of this name, or attaches to it. It lasts until `destroy` or a reboot.

    Bytes, text, integers and what JSON gives back exactly are stored so that `hotset serve`'s
    clients can read them. Other values go through the serializer, by default pickle.
    `ttl`, `compress_over` and `curve` belong to this handle, and the limits, the policy and
    the shards to the store.
    """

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
        self._path = store_path(name)
        store = open_store(
            name,
            max_bytes=bytes_in(max_bytes),
            max_entries=limit_in(max_entries, "max_entries"),
            policy=policy,
            shards=limit_in(shards, "shards"),
        )
        store.compress_over(self.compress_over)
        self._analyzer = Analyzer(store, curve=True, hot_keys=False) if curve else None
        header = store.header
        self.name, self.policy, self.shards = name, header.policy, header.shards
        self.max_bytes, self.max_entries = header.max_bytes, header.max_entries
        self._seed = header.seed
        self._claims = claims_on(self._path, self._seed)
        self._attach(Database(store), self.default_ttl, serializer or pickle)
        sweeper.watch(self)

    def __len__(self) -> int:
        while self._sweep(_STEP):
            pass
        return len(self._db)

    def __iter__(self) -> Iterator[Key]:
        """Gives each key that is there throughout once, as str if it is UTF-8."""
        for names in self._db.scan_all(_STEP):
            yield from map(as_given, names)

    def ttl(self, key: Key) -> float | None:
        if (found := self._db.describe(key_bytes(key))) is None:
            raise KeyError(key)
        return None if found.ttl is None else found.ttl / 1000

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Any]:
        """Those of the keys that are found, as they all were at one moment."""
        keys = listed(keys)
        found = zip(keys, self._db.get_many(map(key_bytes, keys)), strict=True)
        return {key: self._decode(record[0], record[1]) for key, record in found if record}

    def set_many(self, mapping: Mapping[Key, Any], ttl: Ttl = UNSET) -> None:
        """Store all of the values at one moment."""
        items = {key_bytes(key): self._encode(value) for key, value in dict(mapping).items()}
        self._db.set_many(items, self._milliseconds(ttl))

    def delete_many(self, keys: Iterable[Key]) -> int:
        return self._db.delete(*map(key_bytes, listed(keys)))

    def clear(self) -> None:
        """Remove every entry, for all processes."""
        self._db.clear()

    def stats(self) -> Stats:
        """Of the store, over all processes and the server's clients."""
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
        """Write a snapshot of the store, all or nothing, and return the number of entries."""
        return save_store(self._db.store, path)

    def load(self, path: AnyPath) -> int:
        """Add a snapshot's entries, and return how many. It may hold pickles, so trust it."""
        with checked_snapshot(path) as snapshot:
            apply_file(loader := Restorer(self._db.store), snapshot)
        return loader.stored

    def _curve(self) -> Curve | None:
        _ = self._db  # which raises if it is closed
        return self._analyzer.curve() if self._analyzer else None

    @property
    def closed(self) -> bool:
        try:
            return self._db is None
        except CacheClosed:
            return True

    def close(self) -> None:
        """Detach. The store stays, with all that is in it."""
        self._detach()
        vars(self).pop("_claims", None)

    def destroy(self) -> None:
        """Remove the store. Every handle on it, in any process, is closed from then on."""
        with suppress(CacheClosed):
            self._db.store.mark_destroyed()  # even if its file has been deleted by hand
        destroy_store(self._path, self._seed)
        self._detach(destroyed=True)
        self.close()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def __reduce__(self) -> tuple[object, ...]:
        serializer = None if self._serializer is pickle else self._serializer
        return partial(
            type(self),
            ttl=self.default_ttl,
            compress_over=self.compress_over,
            serializer=serializer,
            curve=self._analyzer is not None,
        ), (self.name,)

    def _sweep(self, budget: int) -> bool:
        try:
            store = self._db.store
            if claims := vars(self).get("_claims"):
                claims.release_orphans()
            if analyzer := self._analyzer:
                analyzer.poll()
            return store.sweep(budget)
        except CacheClosed:
            self.close()
            return False

    # Loading

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._claims.flights

    def _flight_key(self, key: Key) -> Hashable:
        return key_bytes(key)

    def _claim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        key_hash, claims = self._key_hash(key), self._claims
        if claims.take(key_hash, flight):
            flight.on_end(partial(claims.release, key_hash, flight))
        elif not force:
            return False
        flight.lease = self._grant_lease(key)
        return True

    def _is_current(self, key: Key, flight: Flight) -> bool:
        return flight.lease is None or self._check_lease(key, flight.lease, False)

    def _unclaim(self, key: Key, flight: Flight) -> None:
        if flight.lease is not None:
            with suppress(HotsetError):  # a lease that is never ended does no harm
                self._check_lease(key, flight.lease, True)

    def _discard_where(self, is_doomed: Callable[[Any], bool]) -> None:
        self._db.store.revoke_leases()
        for key in filter(is_doomed, self):
            self.delete(key)
