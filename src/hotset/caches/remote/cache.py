"""RemoteCache: turns keys into names on the servers and values into bytes, and back."""

import math
import os
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from time import monotonic
from typing import Any, TypeVar, overload
from weakref import WeakValueDictionary

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Serializer,
    Ttl,
    as_given,
    checked_serializer,
    default_seconds,
    key_list,
    limit_in,
    seconds_in,
)
from hotset.caches.base import CrossProcessCache, Key, Untyped, Value
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.loading.counts import Counts
from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.remote.awaitable import AwaitableCache
from hotset.caches.remote.claims import Claims, claimed_name, is_claim
from hotset.caches.remote.envelope import unwrap, wrap
from hotset.caches.remote.fallback import Fallback
from hotset.caches.remote.near import Found, NearCache
from hotset.caches.remote.records import is_record, read_record, swap_record
from hotset.caches.remote.servers import Servers, Words, public_url
from hotset.caches.remote.workers import Workers
from hotset.caches.remote.writes import Writes, expiry_in
from hotset.caches.stats import Stats
from hotset.caches.tracing import log
from hotset.errors import CacheClosed, CacheUnavailable, CounterOverflow, ValueTooLarge
from hotset.units import format_size

T = TypeVar("T")

_LONGEST_VALUE = 512 * 1024**2  # a server would close the connection on a longer one
_IMMUTABLE = (bytes, str, int, float, bool)


class RemoteCache(AwaitableCache[Value]):
    """A cache on a Redis, Valkey or hotset server, or on the cluster that the server is in.

    Values that were read stay in a near cache in this process, until they expire or the server
    says that they have changed. Keys are str or bytes, and "a" is b"a".

    It connects when it is first used. Any call raises CacheUnavailable if the server cannot be
    reached in time or refuses to serve, and CacheClosed after `close`.

    Args:
        url: `redis://[user:password@]host[:port][/db]`, `rediss://` for TLS, or `unix://`.
        ttl: How long an entry lasts if its write gives no TTL, in seconds or as a timedelta.
            None never expires.
        near_entries: The size of the near cache. Zero or None turns it off.
        serializer: Has `dumps` and `loads` for values that JSON does not give back exactly, such
            as a SignedPickle. The default takes only the standard library's plain types.
        prefix: Goes before every key on the server, and confines `clear`, `len` and iteration.
        timeout: How long to wait for a connection, and for each reply.

    Raises:
        TypeError: An argument is of the wrong type.
        ValueError: The URL or a duration is not valid, or the serializer is plain `pickle`.
    """

    __module__ = "hotset"  # which pickles then name
    max_entries = max_bytes = None
    closed = False

    def __init__(
        self,
        url: str,
        *,
        ttl: Duration | None = None,
        near_entries: int | None = 10_000,
        serializer: Serializer | None = None,
        prefix: Key = "",
        timeout: Duration = 2,
    ) -> None:
        if serializer is pickle:
            raise ValueError("whoever can write to the server could run code; use SignedPickle")
        if not isinstance(prefix, str | bytes):
            raise TypeError(f"prefix must be str or bytes, not {type(prefix).__name__}")
        self.timeout = seconds_in(timeout, "timeout")
        if not 0 < self.timeout < 1e6:
            raise ValueError(f"timeout must be a length of time above zero, not {timeout!r}")
        self.default_ttl = None if ttl is None else default_seconds(ttl)
        self.near_entries = limit_in(near_entries or None, "near_entries") or 0
        self.prefix, self._prefix = prefix, prefix.encode() if isinstance(prefix, str) else prefix
        self.name, self._url = public_url(url), url
        self._serializer = checked_serializer(serializer)
        self._identity = self.name.encode() + self._prefix
        self._counts = Counts()
        self._start()
        _handles[id(self)] = self

    def _start(self) -> None:
        """Also after a fork, since the connections, locks and loads are then the parent's."""
        self._servers = Servers(self._url, self.timeout)
        self._near = NearCache(self._servers, self.near_entries, _shareable)
        self._near_entry = self._near.entries.get
        self._writes = Writes(self._servers, self._note_change)
        self._claims = Claims(self._servers)
        self._workers = Workers(self.name, self.timeout)
        self._fallback = Fallback(self, self._workers, self._fetch_near, self._store_result)
        self._loads: dict[Any, Flight] = {}

    def _name(self, key: Key) -> bytes:
        if self.closed:
            raise CacheClosed(f"{self!r} is closed; make a new one to go on")
        if not isinstance(key, str | bytes):
            raise TypeError(f"a RemoteCache key must be str or bytes, not {type(key).__name__}")
        return self._prefix + (key.encode() if isinstance(key, str) else key)

    # Reading

    @overload
    def get(self: CrossProcessCache[Untyped], key: Key, default: Any = None) -> Any: ...
    @overload
    def get(self, key: Key, default: None = None) -> Value | None: ...
    @overload
    def get(self, key: Key, default: Value | T) -> Value | T: ...
    def get(self, key: Key, default: Any = None) -> Any:
        """Read an entry, from the near cache if it is there.

        Args:
            key: The entry's key.
            default: What to return if the key is missing, or its value cannot be decoded.

        Raises:
            TypeError: The key is not str or bytes, or it holds another client's hash or list.
        """
        if type(key) is str and (found := self._near_entry(self._prefix + key.encode())):
            _, _, link, value = found
            if value is not None and link and monotonic() < link.fresh_until:
                self._counts.count_hit()
                return value
        value = self._fetch(key, 0)[0]
        return default if value is NOTHING else value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Value]:
        """Read several entries, and ask the servers only for those that the near cache lacks.

        Args:
            keys: The keys to read. Each counts as a hit or a miss.

        Returns:
            The keys that were found, with their values.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        names = [(key, self._name(key)) for key in key_list(keys)]
        found = {name: self._near.get_current(name) for _, name in names}
        found.update(self._near.read(name for name, entry in found.items() if not entry))
        values = ((key, self._counted_value(name, found[name])) for key, name in names)
        return {key: value for key, value in values if value is not NOTHING}

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str | bytes) and bool(self._servers.run("EXISTS", self._name(key)))

    def ttl(self, key: Key) -> float | None:
        """Ask the server how long an entry has left.

        Args:
            key: The entry's key.

        Returns:
            Seconds, to the millisecond, or None if it never expires.

        Raises:
            KeyError: The key is missing.
        """
        left: int = self._servers.run("PTTL", self._name(key))
        if left < -1:
            raise KeyError(key)
        return None if left < 0 else left / 1000

    def __iter__(self) -> Iterator[Key]:
        """Give each key that is there throughout once, as str if it is UTF-8."""
        seen = set()
        for names in self._servers.scan(self._name(b""), of_type="string"):
            for name in names:
                if name not in seen and not (is_claim(name) or is_record(name)):
                    seen.add(name)
                    yield as_given(name.removeprefix(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(True for _ in self)

    def stats(self) -> Stats:
        """Return this handle's hits, misses and entries, and whole servers' bytes and removals."""
        size = len(self) if self._name(b"") else sum(self._servers.run_everywhere("DBSIZE"))
        reports = self._servers.run_everywhere("INFO")
        return Stats(
            hits=self._counts.hits,
            misses=self._counts.misses,
            current_size=size,
            size_bytes=sum(each.get("used_memory_dataset", 0) for each in reports),
            evictions=sum(each.get("evicted_keys", 0) for each in reports),
            expired_removals=sum(each.get("expired_keys", 0) for each in reports),
        )

    def _fetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        name = self._name(key)
        found = self._near.get_current(name) or self._near.read([name]).get(name)
        return self._value_and_staleness(name, found, stale)

    def _fetch_near(self, key: Key, stale: float) -> tuple[Any, bool] | None:
        found = self._near.get_current(name := self._name(key), may_wait=False)
        return found and self._value_and_staleness(name, found, stale)

    def _value_and_staleness(
        self, name: bytes, found: Found | None, stale: float
    ) -> tuple[Any, bool]:
        is_stale = bool(stale and found and found.deadline - monotonic() <= stale)
        return self._counted_value(name, found), is_stale

    def _counted_value(self, name: bytes, found: Found | None) -> Any:
        value = self._value(name, found)
        if value is NOTHING:
            self._counts.count_miss()
        else:
            self._counts.count_hit()
        return value

    def _value(self, name: bytes, found: Found | None) -> Any:
        """Decode a value. One that fails is a miss, so that a new secret or class is no outage."""
        if found is None:
            return NOTHING
        try:
            return unwrap(found.stored, self._serializer) if found.value is None else found.value
        except Exception as error:
            return self._as_miss(name.removeprefix(self._prefix), error)

    def _peek(self, key: Key) -> tuple[Any, float | None] | None:
        found = self._near.read_untracked([name := self._name(key)]).get(name)
        if found is None or (value := self._value(name, found)) is NOTHING:
            return None
        return value, None if found.deadline == math.inf else max(found.deadline - monotonic(), 0)

    # Writing

    def set(self, key: Key, value: Value, ttl: Ttl = UNSET) -> None:
        """Store a value, in the place of any that the key has.

        Args:
            key: The entry's key.
            value: Anything that the serializer takes.
            ttl: How long it lasts, in seconds or as a timedelta. The default is the cache's own.
                None never expires, and zero or less removes the key.

        Raises:
            ValueTooLarge: The server takes no value so large. The old value is removed.
            TypeError: The key is not str or bytes, or the value needs a serializer.
        """
        self.set_many({key: value}, ttl)

    put = set

    def __setitem__(self, key: Key, value: Value) -> None:
        self.set_many({key: value})

    def set_many(self, mapping: Mapping[Key, Value], ttl: Ttl = UNSET) -> None:
        """Store several entries, in one round trip to each server. It is not atomic.

        Args:
            mapping: The keys and their values.
            ttl: How long each lasts, as for `set`.

        Raises:
            ValueTooLarge: The server takes no value so large. All of the keys are removed.
            TypeError: A key is not str or bytes, or a value needs a serializer.
        """
        expiry = self._expiry(ttl)
        values = {self._name(key): value for key, value in dict(mapping).items()}
        if expiry is None:
            self._writes.delete(list(values))
            return
        try:
            self._writes.set_many({name: self._wrap(each) for name, each in values.items()}, expiry)
        except ValueTooLarge:
            self._writes.delete(list(values))  # no old value may be left
            raise

    def add(self, key: Key, value: Value, ttl: Ttl = UNSET) -> bool:
        """Store a value only if the key has none, atomically.

        Args:
            key: The entry's key.
            value: Anything that the serializer takes.
            ttl: How long it lasts, as for `set`.

        Returns:
            Whether the value is now stored.

        Raises:
            ValueTooLarge: The server takes no value so large.
            TypeError: The key is not str or bytes, or the value needs a serializer.
        """
        return self._writes.add(self._name(key), self._wrap(value), self._expiry(ttl))

    def setdefault(self, key: Key, default: Any = None) -> Any:
        """Return a key's value, after storing one if it has none that can be decoded.

        Args:
            key: The entry's key.
            default: The value to store, with the cache's own TTL.

        Raises:
            ValueTooLarge: The server takes no value as large as `default`.
        """
        if (value := self.get(key, NOTHING)) is NOTHING and not self.add(key, default):
            value = (self._peek(key) or [NOTHING])[0]
            if value is NOTHING:  # it is gone again, or cannot be read
                self.set(key, default)
        return default if value is NOTHING else value

    def delete(self, key: Key) -> bool:
        """Remove an entry. A load of it that is under way, on any machine, stores nothing.

        Args:
            key: The entry's key.

        Returns:
            Whether it was there.
        """
        return self._writes.delete([self._name(key)]) > 0

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove several entries, in one round trip to each server.

        Args:
            keys: The keys to remove.

        Returns:
            How many of them were there.

        Raises:
            TypeError: `keys` is one key and not a collection, or a key is not str or bytes.
        """
        return self._writes.delete([self._name(key) for key in key_list(keys)])

    def touch(self, key: Key, ttl: Ttl) -> bool:
        """Give an entry a new TTL.

        Args:
            key: The entry's key.
            ttl: How long it lasts from now. None never expires, and zero or less removes the key.

        Returns:
            Whether it was there.
        """
        name, expiry = self._name(key), self._expiry(ttl)
        if expiry is None:
            return self.delete(key)
        try:
            if expiry:
                return bool(self._servers.run("PEXPIRE", name, expiry[1]))
            return bool(self._servers.run("PERSIST", name)) or key in self
        finally:
            self._near.invalidate([name])

    def incr(self, key: Key, delta: int = 1) -> int:
        """Add to a 64-bit integer, atomically.

        Args:
            key: The entry's key. A missing one counts from 0 and gets the cache's own TTL.
                Otherwise its deadline stays.
            delta: The amount to add, which may be negative.

        Returns:
            The sum.

        Raises:
            NotAnInteger: The value is not an integer.
            CounterOverflow: The sum or `delta` does not fit in 64 bits.
        """
        return self._increment(key, delta, True) or 0

    def clear(self) -> None:
        """Remove every key that has the prefix. With no prefix, that is the whole database."""
        self._delete_where(lambda _: True)

    def _increment(self, key: Key, delta: int, may_create: bool) -> int | None:
        """None if the key is missing and may not be created."""
        if not isinstance(delta, int):
            raise TypeError(f"delta must be an integer, not {delta!r}")
        if not -(2**63) <= delta < 2**63:
            raise CounterOverflow(f"delta must fit in 64 bits, and is {delta}")
        expiry = self._expiry(UNSET) if may_create else None
        return self._writes.increment(self._name(key), int(delta), expiry)

    def _take(self, key: Key, default: Any) -> Any:
        stored = self._writes.take(name := self._name(key))
        value = self._value(name, None if stored is None else Found(stored, 0))
        return default if value is NOTHING else value

    def _delete_where(self, matches: Callable[[Any], bool]) -> None:
        """A key that is being loaded is found by its claim, which is deleted with it."""
        for names in self._servers.scan(prefix := self._name(b"")):
            keys = {name: as_given(name.removeprefix(prefix)) for name in map(claimed_name, names)}
            self._writes.delete([name for name, key in keys.items() if matches(key)])

    def _wrap(self, value: object) -> bytes:
        if len(data := wrap(value, self._serializer)) > _LONGEST_VALUE:
            raise ValueTooLarge(f"a server takes values of at most {format_size(_LONGEST_VALUE)}")
        return data

    def _expiry(self, ttl: Ttl) -> Words | None:
        return expiry_in(seconds_in(self.default_ttl if ttl is UNSET else ttl))

    def _note_change(self, names: Iterable[bytes]) -> None:
        self._near.invalidate(names)
        for name in names if self._loads else ():
            if flight := self._loads.get(name.removeprefix(self._prefix)):
                flight.is_outdated = True

    # Records

    def _read_record(self, name: str) -> tuple[bytes, float | None] | None:
        return read_record(self._servers, self._name(name))

    def _swap_record(self, name: str, old: bytes | None, new: bytes, seconds: float | None) -> bool:
        return swap_record(self._servers, self._name(name), old, new, seconds)

    def _unless_unavailable(
        self, otherwise: T, function: Callable[..., T], *arguments: object
    ) -> T:
        return self._fallback.attempt(otherwise, function, *arguments)

    # For event loops

    async def _afetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        return self._fetch_near(key, stale) or await self._run_blocking(self._fetch, key, stale)

    async def _run_blocking(self, function: Callable[..., T], *arguments: object) -> T:
        """In a thread, since the function waits for the servers."""
        return await self._workers.run_in_time(function, *arguments)

    # Single flight

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._loads

    @property
    def _for_memoizing(self) -> Fallback:
        return self._fallback

    def _flight_key(self, key: Key) -> Hashable:
        return self._name(key).removeprefix(self._prefix)

    def _claim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        return self._claims.take(self._name(key), flight, force=force)

    def _is_current(self, key: Key, flight: Flight) -> bool:
        return not flight.is_outdated

    def _store_loaded(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        try:
            self._store_result(key, value, ttl, flight)
        except CacheUnavailable as error:  # the caller still gets what it asked for
            log.warning("not caching %.200r: %s", key, error)

    def _store_result(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        name, expiry, data = self._name(key), self._expiry(ttl), self._wrap(value)
        if expiry is not None and not flight.is_outdated:
            try:
                flight.was_refused = self._claims.fulfil(name, flight, data, *expiry) is False
            finally:
                self._near.invalidate([name])

    def _unclaim(self, key: Key, flight: Flight) -> None:
        self._claims.release(flight)

    def _curve(self) -> None:
        raise ValueError("a RemoteCache has no curve of its own; a hotset server has /v1/curve")

    def close(self) -> None:
        """Disconnect. The servers keep all that is in them."""
        self.closed = True
        self._near.close()
        self._servers.close()

    def __repr__(self) -> str:
        prefix = f", prefix={self.prefix!r}" if self.prefix else ""
        return f"{type(self).__name__}({self.name!r}{prefix})"

    def __reduce__(self) -> tuple[object, ...]:
        return partial(
            type(self),
            ttl=self.default_ttl,
            near_entries=self.near_entries,
            serializer=self._serializer,
            prefix=self.prefix,
            timeout=self.timeout,
        ), (self._url,)


def _shareable(stored: bytes) -> Any:
    """The value if it is immutable, so that the near cache may give all callers the same one."""
    try:
        if type(value := unwrap(stored, None)) in _IMMUTABLE:
            return value
    except Exception as error:
        reraise_interruption(error)
    return None


_handles: WeakValueDictionary[int, RemoteCache] = WeakValueDictionary()


def _restart_all() -> None:
    for cache in list(_handles.values()):
        cache._start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_all)
