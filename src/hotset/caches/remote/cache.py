"""RemoteCache: turns keys into names on the servers and values into bytes, and back."""

import math
import os
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Serializer,
    Ttl,
    as_given,
    checked_serializer,
    default_seconds,
    limit_in,
    seconds_in,
)
from hotset.caches.base import listed
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.remote.awaitable import AwaitableCache, Key
from hotset.caches.remote.claims import Leases, is_lease, leased_name
from hotset.caches.remote.envelope import unwrap, wrap
from hotset.caches.remote.fallback import Fallback
from hotset.caches.remote.near import Found, Near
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


class RemoteCache(AwaitableCache):
    """A cache on the Redis, Valkey or hotset server at a URL, or on the cluster that it is in.

    The last `near_entries` values that were read stay in this process until the server says that
    they have changed. Every key begins with `prefix` on the server. A call that cannot get an
    answer within `timeout` raises CacheUnavailable.
    """

    max_entries = max_bytes = None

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
        self._seed = self.name.encode() + self._prefix
        self._hits = self._misses = self._unreadable = 0
        self.closed = False
        self._start()
        _handles[id(self)] = self

    def _start(self) -> None:
        """Also after a fork, since the connections, locks and loads are then the parent's."""
        self._servers = Servers(self._url, self.timeout)
        self._near = Near(self._servers, self.near_entries, _shareable)
        self._near_entry = self._near.entries.get
        self._writes = Writes(self._servers, self._note_change)
        self._leases, self._fallback = Leases(self._servers), Fallback(self)
        self._workers = Workers(self.name, self.timeout)
        self._loads: dict[Any, Flight] = {}

    def _name(self, key: Key) -> bytes:
        if self.closed:
            raise CacheClosed(f"{self!r} is closed; make a new one to go on")
        if not isinstance(key, str | bytes):
            raise TypeError(f"a RemoteCache key must be str or bytes, not {type(key).__name__}")
        return self._prefix + (key.encode() if isinstance(key, str) else key)

    # Reading

    def get(self, key: Key, default: Any = None) -> Any:
        """The key's value, or `default`."""
        if type(key) is str and (found := self._near_entry(self._prefix + key.encode())):
            _, _, link, value = found
            if value is not None and link and monotonic() < link.fresh_until:
                self._hits += 1
                return value
        value = self._fetch(key, 0)[0]
        return default if value is NOTHING else value

    def __getitem__(self, key: Key) -> Any:
        if (value := self.get(key, NOTHING)) is NOTHING:
            raise KeyError(key)
        return value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Any]:
        """Those of the keys that are found, with their values."""
        names = [(key, self._name(key)) for key in listed(keys)]
        found = {name: self._near.at_hand(name) for _, name in names}
        found.update(self._near.read(name for name, entry in found.items() if not entry))
        values = ((key, self._counted(name, found[name])) for key, name in names)
        return {key: value for key, value in values if value is not NOTHING}

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str | bytes) and bool(self._servers.run("EXISTS", self._name(key)))

    def ttl(self, key: Key) -> float | None:
        left: int = self._servers.run("PTTL", self._name(key))
        if left < -1:
            raise KeyError(key)
        return None if left < 0 else left / 1000

    def __iter__(self) -> Iterator[Key]:
        """Gives each key that is there throughout once, as str if it is UTF-8."""
        seen = set()
        for names in self._servers.scan(self._name(b""), of_type="string"):
            for name in names:
                if name not in seen and not is_lease(name):
                    seen.add(name)
                    yield as_given(name.removeprefix(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(True for _ in self)

    def stats(self) -> Stats:
        """Hits and misses are this handle's. Sizes and removals are those of whole servers."""
        size = len(self) if self._name(b"") else sum(self._servers.run_everywhere("DBSIZE"))
        reports = self._servers.run_everywhere("INFO")
        return Stats(
            hits=self._hits,
            misses=self._misses,
            current_size=size,
            size_bytes=sum(each.get("used_memory_dataset", 0) for each in reports),
            evictions=sum(each.get("evicted_keys", 0) for each in reports),
            expired_removals=sum(each.get("expired_keys", 0) for each in reports),
        )

    def _fetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        name = self._name(key)
        return self._dated(
            name, self._near.at_hand(name) or self._near.read([name]).get(name), stale
        )

    def _fetch_at_hand(self, key: Key, stale: float) -> tuple[Any, bool] | None:
        found = self._near.at_hand(name := self._name(key), may_wait=False)
        return found and self._dated(name, found, stale)

    def _dated(self, name: bytes, found: Found | None, stale: float) -> tuple[Any, bool]:
        is_stale = bool(stale and found and found.deadline - monotonic() <= stale)
        return self._counted(name, found), is_stale

    def _counted(self, name: bytes, found: Found | None) -> Any:
        value = self._value(name, found)
        self._hits += value is not NOTHING
        self._misses += value is NOTHING
        return value

    def _value(self, name: bytes, found: Found | None) -> Any:
        """One that cannot be read is a miss, so that a new secret or class is no outage."""
        if found is None:
            return NOTHING
        try:
            return unwrap(found.stored, self._serializer) if found.value is None else found.value
        except Exception as error:
            self._unreadable += 1
            if self._unreadable.bit_count() == 1:  # ever less often
                log.warning("taking the value of %.200r for a miss: %.200r", name, error)
            return NOTHING

    def _peek(self, key: Key) -> tuple[Any, float | None] | None:
        found = self._near.read_untracked([name := self._name(key)]).get(name)
        if found is None or (value := self._value(name, found)) is NOTHING:
            return None
        return value, None if found.deadline == math.inf else max(found.deadline - monotonic(), 0)

    # Writing

    def set(self, key: Key, value: Any, ttl: Ttl = UNSET) -> None:
        """Store a value. A `ttl` of None never expires, and zero or less removes the key."""
        self.set_many({key: value}, ttl)

    put = set

    def __setitem__(self, key: Key, value: Any) -> None:
        self.set_many({key: value})

    def set_many(self, mapping: Mapping[Key, Any], ttl: Ttl = UNSET) -> None:
        """Store each of the values, in one round trip to each server."""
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

    def add(self, key: Key, value: Any, ttl: Ttl = UNSET) -> bool:
        """Store a value if the key has none, and return whether it is now stored."""
        return self._writes.add(self._name(key), self._wrap(value), self._expiry(ttl))

    def setdefault(self, key: Key, default: Any = None) -> Any:
        if (value := self.get(key, NOTHING)) is NOTHING and not self.add(key, default):
            value = (self._peek(key) or [NOTHING])[0]
            if value is NOTHING:  # it is gone again, or cannot be read
                self.set(key, default)
        return default if value is NOTHING else value

    def delete(self, key: Key) -> bool:
        """Remove a key, and return whether it was there."""
        return self._writes.delete([self._name(key)]) > 0

    def __delitem__(self, key: Key) -> None:
        if not self.delete(key):
            raise KeyError(key)

    def delete_many(self, keys: Iterable[Key]) -> int:
        return self._writes.delete([self._name(key) for key in listed(keys)])

    def touch(self, key: Key, ttl: Ttl) -> bool:
        """Give a key a new TTL, and return whether it was there."""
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
        """Add to a 64-bit integer, atomically, and return the sum. A missing key counts from 0."""
        return self._increment(key, delta, True) or 0

    def clear(self) -> None:
        """Remove every key that has the prefix. With no prefix, that is the whole database."""
        self._discard_where(lambda _: True)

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

    def _discard_where(self, is_doomed: Callable[[Any], bool]) -> None:
        for names in self._servers.scan(prefix := self._name(b"")):
            keys = {name: as_given(name.removeprefix(prefix)) for name in map(leased_name, names)}
            self._writes.delete([name for name, key in keys.items() if is_doomed(key)])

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

    # For event loops

    async def _afetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        return self._fetch_at_hand(key, stale) or await self._unblocked(self._fetch, key, stale)

    async def _unblocked(self, function: Callable[..., T], *arguments: object) -> T:
        return await self._workers.run_in_time(function, *arguments)

    # Loading

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._loads

    @property
    def _for_memoizing(self) -> Fallback:
        return self._fallback

    def _flight_key(self, key: Key) -> Hashable:
        return self._name(key).removeprefix(self._prefix)

    def _claim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        return self._leases.take(self._name(key), flight, force=force)

    def _is_current(self, key: Key, flight: Flight) -> bool:
        return not flight.is_outdated

    def _store_loaded(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        try:
            self._fulfil(key, value, ttl, flight)
        except CacheUnavailable as error:  # the caller still gets what it asked for
            log.warning("not caching %.200r: %s", key, error)

    def _fulfil(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        name, expiry, data = self._name(key), self._expiry(ttl), self._wrap(value)
        if expiry is not None and not flight.is_outdated:
            try:
                flight.was_refused = self._leases.fulfil(name, flight, data, *expiry) is False
            finally:
                self._near.invalidate([name])

    def _unclaim(self, key: Key, flight: Flight) -> None:
        self._leases.release(flight)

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
    with suppress(Exception):
        if type(value := unwrap(stored, None)) in _IMMUTABLE:
            return value
    return None


_handles: WeakValueDictionary[int, RemoteCache] = WeakValueDictionary()


def _restart_all() -> None:
    for cache in list(_handles.values()):
        cache._start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_all)
