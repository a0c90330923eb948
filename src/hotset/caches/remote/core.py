"""What a RemoteCache's calls do: turn keys into names and values into bytes, and back.

Each operation is written once, as a coroutine that takes a `transport`. `cache` runs it with one
that blocks, and `awaitable` with the event loop's.

A handle's connections, locks and threads are made anew after a fork, when they are the parent's,
and after gevent or eventlet has patched the process, when they would block all greenlets.
"""

import math
import os
import socket
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from hotset.caches.arguments import UNSET, Serializer, Ttl, as_given, key_list, seconds_in
from hotset.caches.base import CrossProcessCache, Key, Value
from hotset.caches.isolation import Isolation, Undo, register
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.loading.batch import Job
from hotset.caches.loading.coroutines import complete
from hotset.caches.loading.counts import Counts
from hotset.caches.loading.flight import process_id
from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.loading.load import Peeked
from hotset.caches.loading.patching import kind_of_threads, real_lock
from hotset.caches.remote.claim_names import claimed_name
from hotset.caches.remote.claims import Claims
from hotset.caches.remote.envelope import unwrap, wrap
from hotset.caches.remote.fallback import Fallback
from hotset.caches.remote.near import Found, NearCache, read_untracked
from hotset.caches.remote.network.dialects import Dialect, Words
from hotset.caches.remote.network.lockstep import run_in_lockstep
from hotset.caches.remote.network.multiplexer import Multiplexer
from hotset.caches.remote.network.servers import Servers
from hotset.caches.remote.network.transport import Transport, run
from hotset.caches.remote.network.turns import Turns
from hotset.caches.remote.network.urls import Location
from hotset.caches.remote.network.workers import Workers
from hotset.caches.remote.records import is_record, read_record, swap_record
from hotset.caches.remote.writes import Writes, expiry_in
from hotset.caches.tracing import log
from hotset.errors import CacheClosed, CacheUnavailable, CounterOverflow, ValueTooLarge
from hotset.units import format_size

T = TypeVar("T")

_LONGEST_VALUE = 512 * 1024**2  # a server would close the connection on a longer one
_IMMUTABLE = (bytes, str, int, float, bool)


class RemoteCore(CrossProcessCache[Value]):
    """A subclass sets the attributes that are declared here, and then calls `_open`."""

    name: str
    timeout: float
    near_entries: int
    _location: Location
    _prefix: bytes
    _serializer: Serializer | None

    max_entries = max_bytes = None
    closed = _is_isolated = False
    _may_block = True
    _claims: Claims

    # Connections

    def _open(self) -> None:
        self._counts = Counts()
        self._writes, self._fallback = Writes(self._note_change), Fallback(self)
        self._start_in_process()
        _handles[id(self)] = self
        register(self)

    def _start_in_process(self) -> None:
        self._loads: dict[Any, Flight] = {}
        self._restart_lock = real_lock()
        self._start()

    def _start(self) -> None:
        """Unless it is the first, or follows a fork, the parts are replaced while in use."""
        made_in = _environment()
        servers, workers = Servers(self._location, self.timeout), Workers(self.name, self.timeout)
        if self._is_isolated:  # its other parts are stand-ins
            self._workers, self._made_in = workers, made_in
            return
        turns = Turns(servers, self.name, self.timeout)
        near = NearCache(servers, turns, workers, self.near_entries, self._shareable)
        multiplexer, claims = Multiplexer(servers, workers), Claims(servers, turns)
        servers.on_reconnect = [near.disconnect, multiplexer.disconnect]
        with self._restart_lock:  # so that two threads leave no mixture of their parts
            if hasattr(self, "_claims"):
                claims.take_over(self._claims)
            self._servers, self._workers, self._turns = servers, workers, turns
            self._near, self._near_entry = near, near.entries.get
            self._multiplexer, self._claims, self._made_in = multiplexer, claims, made_in

    def _name(self, key: Key) -> bytes:
        """Every call that may reach the servers begins with this."""
        if self.closed:
            raise CacheClosed(f"{self!r} is closed; make a new one to go on")
        if not isinstance(key, str | bytes):
            raise TypeError(f"a RemoteCache key must be str or bytes, not {type(key).__name__}")
        if self._made_in != _environment():
            self._start()
        return self._prefix + (key.encode() if isinstance(key, str) else key)

    async def _blocking(self, commands: Sequence[Words]) -> list[Any]:
        """The transport for threads and greenlets."""
        return self._turns.run_all(commands)

    async def _on_loop(self, commands: Sequence[Words]) -> list[Any]:
        """The transport for event loops."""
        return await self._multiplexer.run_all(commands) if commands else []

    async def _run_blocking(self, function: Callable[..., T], *arguments: object) -> T:
        self._name(b"")
        return await self._workers.run_in_time(function, *arguments)

    async def _run_check(self, check: Callable[[], T]) -> T:
        self._name(b"")
        return await self._workers.run_once(check, may_join_late=False)

    # Reading

    def _fetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        name = self._name(key)
        found = self._near.get_current(name) or self._near.read([name], self._blocking).get(name)
        return self._value_and_staleness(name, found, stale)

    async def _afetch(self, key: Key, stale: float) -> tuple[Any, bool]:
        name = self._name(key)
        if not (found := self._near.get_current(name, may_wait=False)):
            found = (await self._near.aread([name], self._on_loop)).get(name)
        return self._value_and_staleness(name, found, stale)

    def _fetch_near(self, key: Key, stale: float) -> tuple[Any, bool] | None:
        name = self._name(key)
        found = self._near.get_current(name, may_wait=False)
        return found and self._value_and_staleness(name, found, stale)

    def _peek(self, key: Key) -> Peeked:
        return complete(self._peek_via(self._blocking, key))

    async def _apeek_readable(self, key: Key) -> Peeked:
        return await self._peek_via(self._on_loop, key)

    async def _peek_via(self, via: Transport, key: Key) -> Peeked:
        name = self._name(key)
        found = (await read_untracked(via, [name])).get(name)
        if found is None or (value := self._value(name, found)) is NOTHING:
            return None
        return value, None if found.deadline == math.inf else max(found.deadline - monotonic(), 0)

    def _value_and_staleness(
        self, name: bytes, found: Found | None, stale: float
    ) -> tuple[Any, bool]:
        is_stale = bool(stale and found and found.deadline - monotonic() <= stale)
        return self._counted_value(name, found), is_stale

    def _counted_values(
        self, names: list[tuple[Key, bytes]], found: Mapping[bytes, Found | None]
    ) -> dict[Key, Value]:
        values = ((key, self._counted_value(name, found[name])) for key, name in names)
        return {key: value for key, value in values if value is not NOTHING}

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

    @staticmethod
    def _shareable(stored: bytes) -> Any:
        """The value if it is immutable, so that the near cache may give it to all callers."""
        try:
            if type(value := unwrap(stored, None)) in _IMMUTABLE:
                return value
        except Exception as error:
            reraise_interruption(error)
        return None

    # Writing

    async def _set_many(self, via: Transport, mapping: Mapping[Key, Value], ttl: Ttl) -> None:
        expiry = self._expiry(ttl)
        values = {self._name(key): value for key, value in dict(mapping).items()}
        if expiry is None:
            await self._writes.delete(via, list(values))
            return
        try:
            wrapped = {name: self._wrap(value) for name, value in values.items()}
            await self._writes.set_many(via, wrapped, expiry)
        except ValueTooLarge:
            await self._writes.delete(via, list(values))  # no old value may be left
            raise

    async def _add(self, via: Transport, key: Key, value: Value, ttl: Ttl) -> bool:
        return await self._writes.add(via, self._name(key), self._wrap(value), self._expiry(ttl))

    async def _delete_many(self, via: Transport, keys: Iterable[Key]) -> int:
        return await self._writes.delete(via, [self._name(key) for key in key_list(keys)])

    async def _touch(self, via: Transport, key: Key, ttl: Ttl) -> bool:
        name, expiry = self._name(key), self._expiry(ttl)
        if expiry is None:
            return await self._writes.delete(via, [name]) > 0
        try:
            if expiry:
                return bool(await run(via, "PEXPIRE", name, expiry[1]))
            return any(await via([("PERSIST", name), ("EXISTS", name)]))
        finally:
            self._near.invalidate([name])

    async def _incr(self, via: Transport, key: Key, delta: int, ttl: Ttl) -> int:
        """If `ttl` is already over, a missing key counts from 0 and is not stored."""
        total = await self._add_to(via, key, delta, self._expiry(ttl))
        return int(delta) if total is None else total

    async def _add_to(
        self, via: Transport, key: Key, delta: int, expiry: Words | None
    ) -> int | None:
        """A new key gets `expiry`. If that is None, return None and make no key."""
        if not isinstance(delta, int):
            raise TypeError(f"delta must be an integer, not {delta!r}")
        if not -(2**63) <= delta < 2**63:
            raise CounterOverflow(f"delta must fit in 64 bits, and is {delta}")
        return await self._writes.increment(via, self._name(key), int(delta), expiry)

    def _increment(self, key: Key, delta: int, may_create: bool) -> int | None:
        expiry = self._expiry(UNSET) if may_create else None
        return complete(self._add_to(self._blocking, key, delta, expiry))

    def _take(self, key: Key, default: Any) -> Any:
        stored = complete(self._writes.take(self._blocking, name := self._name(key)))
        value = self._value(name, None if stored is None else Found(stored, 0))
        return default if value is NOTHING else value

    def _delete_where(self, matches: Callable[[Any], bool]) -> int:
        prefix = self._name(b"")
        return self._delete_names(prefix, lambda name: matches(as_given(name.removeprefix(prefix))))

    def _delete_prefix(self, prefix: Key) -> int:
        start = self._name(prefix)
        return self._delete_names(start, lambda n: n.startswith(start) and not is_record(n))

    def _delete_names(self, start: bytes, matches: Callable[[bytes], bool]) -> int:
        """A key that is being loaded is found by its claim, which is deleted with it."""
        deleted = 0
        for names in self._servers.scan(start):
            picked = list(filter(matches, set(map(claimed_name, names))))
            deleted += complete(self._writes.delete(self._blocking, picked))
        return deleted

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
        return complete(read_record(self._blocking, self._name(name)))

    def _swap_record(self, name: str, old: bytes | None, new: bytes, seconds: float | None) -> bool:
        return complete(swap_record(self._blocking, self._name(name), old, new, seconds))

    def _unless_unavailable(
        self, otherwise: T, function: Callable[..., T], *arguments: object
    ) -> T:
        return self._fallback.attempt(otherwise, function, *arguments)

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
        name = self._name(key)
        return complete(self._claims.take(self._blocking, name, flight, force=force))

    async def _aclaim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        name = self._name(key)
        return await self._claims.take(self._on_loop, name, flight, force=force)

    async def _run_together(self, jobs: Sequence[Job], *, on_loop: bool) -> None:
        await run_in_lockstep(
            self._on_loop if on_loop else self._blocking,
            [partial(_StepsVia.run, self, job) for job in jobs],
        )

    def _is_current(self, key: Key, flight: Flight) -> bool:
        return not flight.is_outdated

    def _store_loaded(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        complete(self._store_or_warn(self._blocking, key, value, ttl, flight))

    async def _astore_loaded(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        await self._store_or_warn(self._on_loop, key, value, ttl, flight)

    def _store_result(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        complete(self._store(self._blocking, key, value, ttl, flight))

    async def _astore_result(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        await self._store(self._on_loop, key, value, ttl, flight)

    async def _store_or_warn(
        self, via: Transport, key: Key, value: Any, ttl: Ttl, flight: Flight
    ) -> None:
        try:
            await self._store(via, key, value, ttl, flight)
        except CacheUnavailable as error:  # the caller still gets what it asked for
            log.warning("not caching %.200r: %s", key, error)

    async def _store(self, via: Transport, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        name, expiry, data = self._name(key), self._expiry(ttl), self._wrap(value)
        if expiry is None:
            await self._discard(via, flight)
            return
        try:
            await self._claims.store_result(via, flight, data, expiry)
        finally:
            self._near.invalidate([name])

    def _discard_loaded(self, flight: Flight) -> None:
        complete(self._discard(self._blocking, flight))

    async def _adiscard_loaded(self, flight: Flight) -> None:
        await self._discard(self._on_loop, flight)

    async def _discard(self, via: Transport, flight: Flight) -> None:
        with suppress(CacheUnavailable):  # in an outage, all of the waiters share the result
            if not self.closed:
                await self._claims.discard_result(via, flight)

    def _unclaim(self, key: Key, flight: Flight) -> None:
        self._claims.release(flight)

    def _unclaim_together(self, flights: list[Flight]) -> None:
        self._claims.release_all(flights)

    # Monitoring

    def _figures_without_scan(self) -> dict[str, int]:
        """Counting entries takes a scan under a prefix, and so does DBSIZE in a hotset cluster."""
        prefix, servers = self._name(b""), self._servers
        servers.detect()
        if servers.dialect is Dialect.PROXY:
            return {"hits": self._counts.hits, "misses": self._counts.misses}
        reports = servers.run_everywhere("INFO")
        figures = self._figures_in(reports)
        if not (prefix or (servers.is_cluster and "hotset_version" in reports[0])):
            figures["current_size"] = sum(servers.run_everywhere("DBSIZE"))
        return figures

    def _figures_in(self, reports: list[dict[str, Any]]) -> dict[str, int]:
        """`reports` are the servers' replies to INFO."""
        return {
            "hits": self._counts.hits,
            "misses": self._counts.misses,
            "size_bytes": sum(each.get("used_memory_dataset", 0) for each in reports),
            "evictions": sum(each.get("evicted_keys", 0) for each in reports),
            "expired_removals": sum(each.get("expired_keys", 0) for each in reports),
        }

    def _curve(self) -> None:
        raise ValueError("a RemoteCache has no curve of its own; a hotset server has /v1/curve")

    # For `hotset.testing`

    def _isolate(self, isolation: Isolation) -> Undo:
        from hotset.caches.remote.stand_in import parts_for

        parts = parts_for(self.name) | {"_counts": Counts(), "_is_isolated": True}
        kept = {name: getattr(self, name) for name in [*parts, "closed", "_workers", "_made_in"]}
        self._replace(parts)
        return lambda cache: cache._replace(kept)

    def _replace(self, attributes: dict[str, object]) -> None:
        """A load that began with the old parts stores nothing, and an outage is forgotten."""
        with self._restart_lock:
            for flight in list(self._loads.values()):
                flight.is_outdated = True
            vars(self).update(attributes, _fallback=Fallback(self))

    def _advance(self, seconds: float) -> None:
        """The stand-in's keys are in a Cache, which is advanced itself."""


class _StepsVia:
    """A load's steps on a RemoteCache, over a transport of the caller's choice."""

    def __init__(self, cache: RemoteCore[Any], via: Transport) -> None:
        self._cache, self._via = cache, via

    @classmethod
    async def run(cls, cache: RemoteCore[Any], job: Job, via: Transport) -> None:
        await job(cls(cache, via))

    async def _aclaim(self, key: Key, flight: Flight, *, force: bool) -> bool:
        name = self._cache._name(key)
        return await self._cache._claims.take(self._via, name, flight, force=force)

    async def _apeek_readable(self, key: Key) -> Peeked:
        return await self._cache._peek_via(self._via, key)

    async def _astore_loaded(self, key: Key, value: Any, ttl: Ttl, flight: Flight) -> None:
        await self._cache._store(self._via, key, value, ttl, flight)

    async def _adiscard_loaded(self, flight: Flight) -> None:
        await self._cache._discard(self._via, flight)


def _environment() -> tuple[object, ...]:
    """Equal until sockets or threads are patched, or a server such as uWSGI forks in C."""
    return socket.socket, kind_of_threads(), process_id()


_handles: WeakValueDictionary[int, RemoteCore[Any]] = WeakValueDictionary()


def _start_all_in_child() -> None:
    for cache in list(_handles.values()):
        cache._start_in_process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_all_in_child)
