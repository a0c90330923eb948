"""One load for each key, however many threads and tasks ask.

The first to ask starts a Flight and the others wait for it. No lock is held meanwhile, so
loads of different keys never wait for each other. Between processes, the cache's own `_claim`
decides who loads.
"""

import os
import threading
import time
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from inspect import isasyncgen, isawaitable, iscoroutine, isgenerator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from hotset.caches.arguments import Ttl
from hotset.caches.tracing import log
from hotset.errors import RecursiveLoad, ValueTooLarge

if TYPE_CHECKING:
    import asyncio

T = TypeVar("T")

NOTHING: Any = object()

_ORPHAN_CHECK_SECONDS = 0.25
# Another process that takes longer may be stopped, or be waiting for this one.
LEASE_SECONDS = 60.0
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.0005, 0.02

_enclosing: ContextVar[tuple["Flight", ...]] = ContextVar("hotset loads", default=())


class Flight:
    def __init__(self, loop: "asyncio.AbstractEventLoop | None") -> None:
        self.is_outdated = False  # a write has overtaken it
        self.was_refused = False  # that turned out only at its end, so waiters may have come since
        self.old = NOTHING  # the stale value that it is to replace
        self.lease: object = None  # for the cache's own use
        self.loop = loop
        self.task: object = None
        self.value = NOTHING
        self.error: Exception | None = None
        self.is_over = False  # with neither value nor error, it was given up
        self.waiting_for: list[Flight] = []
        self.thread = threading.get_ident()
        self.process = os.getpid()
        self._wakers: list[Callable[[], object]] = []

    @property
    def is_orphaned(self) -> bool:
        """Whether nothing runs it any more."""
        return self.process != os.getpid() or (self.loop is not None and not self.loop.is_running())

    def __enter__(self) -> None:
        """Within this, the caller is the flight's loader."""
        self._outside = _enclosing.set((*_enclosing.get(), self))

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception):
            self.error = error
        with suppress(ValueError):  # an abandoned task is closed from another context
            _enclosing.reset(self._outside)

    def on_end(self, wake: Callable[[], object]) -> None:
        self._wakers.append(wake)
        if self.is_over:
            wake()

    def end(self) -> None:
        self.is_over = True
        for wake in self._wakers:
            with suppress(RuntimeError):  # the waiter's event loop is closed
                wake()

    def outcome(self, *, is_own: bool) -> Any:
        if self.error is not None:
            raise self.error
        return NOTHING if self.was_refused and not is_own else self.value

    def depends_on(self, others: tuple["Flight", ...]) -> bool:
        seen, waiting = set(), [self]
        while waiting:
            if (flight := waiting.pop()) not in seen and not flight.is_over:
                seen.add(flight)
                waiting += flight.waiting_for
        return not seen.isdisjoint(others)


class Loadable(Protocol):
    """What loading and memoizing need of a cache."""

    @property
    def _flights(self) -> dict[Any, Flight]: ...
    def _fetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    async def _afetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    async def _unblocked(self, function: Callable[..., T], /, *arguments: object) -> T: ...
    def _peek(self, key: Any, /) -> tuple[Any, float | None] | None: ...
    def _claim(self, key: Any, flight: Flight, /, *, force: bool) -> bool: ...
    def _is_current(self, key: Any, flight: Flight, /) -> bool: ...
    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None: ...
    def _unclaim(self, key: Any, flight: Flight, /) -> None: ...


class Load:
    """One caller's request for a value that was missing, or in its last `stale` seconds."""

    def __init__(
        self,
        cache: Loadable,
        key: Hashable,
        loader: Callable[[], Any],
        ttl: Ttl,
        *,
        stale: float = 0,
        old: Any = NOTHING,
        unless: Callable[[Any], object] | None = None,
    ) -> None:
        self._cache, self._key, self._loader, self._ttl = cache, key, loader, ttl
        self._stale, self._old, self._unless = stale, old, unless
        self._flights = cache._flights

    def run(self) -> Any:
        while True:
            mine = Flight(None)
            flight = self._join(mine)
            if flight is mine:
                return self._lead(flight)
            if self._old is not NOTHING:
                return self._old
            ended = threading.Event()
            with self._waiting(flight, blocks_thread=True):
                flight.on_end(ended.set)
                while not ended.wait(_ORPHAN_CHECK_SECONDS) and not flight.is_orphaned:
                    pass
            if (value := flight.outcome(is_own=False)) is not NOTHING:
                return value

    async def run_async(self) -> Any:
        import asyncio  # slow to import, and whoever gets here already has

        loop = asyncio.get_running_loop()
        while True:
            mine = Flight(loop)
            flight = self._join(mine)
            if flight is mine:
                # In a task of its own, so that cancelling this caller cancels no other.
                flight.task = task = loop.create_task(self._lead_async(flight))
                task.add_done_callback(lambda _, flight=flight: self._end(flight))  # type: ignore[misc]
            elif self._old is not NOTHING:
                return self._old
            ended = asyncio.Event()
            with self._waiting(flight, blocks_thread=False):
                flight.on_end(lambda ended=ended: loop.call_soon_threadsafe(ended.set))  # type: ignore[misc]
                while not ended.is_set() and not flight.is_orphaned:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_ORPHAN_CHECK_SECONDS):
                            await ended.wait()
            if (value := flight.outcome(is_own=flight is mine)) is not NOTHING:
                return value
            if flight is mine:
                raise asyncio.CancelledError  # as its loader was

    def _join(self, mine: Flight) -> Flight:
        """The key's flight, which is `mine` if there was none worth waiting for."""
        while (flight := self._flights.setdefault(self._key, mine)) is not mine:
            if flight in _enclosing.get():
                raise self._deadlock()
            if not (flight.is_over or flight.is_orphaned) and self._cache._is_current(
                self._key, flight
            ):
                break
            flight.is_outdated = True
            self._forget(flight)
        return flight

    def _forget(self, flight: Flight) -> None:
        if self._flights.get(self._key) is flight:
            other = self._flights.pop(self._key, flight)
            if other is not flight:  # it came just between, and writes can no longer find it
                other.is_outdated = True

    @contextmanager
    def _waiting(self, flight: Flight, *, blocks_thread: bool) -> Iterator[None]:
        enclosing = _enclosing.get()
        for each in enclosing:
            each.waiting_for.append(flight)
        try:
            is_on_this_thread = blocks_thread and flight.thread == threading.get_ident()
            if flight.depends_on(enclosing) or (is_on_this_thread and not flight.is_over):
                raise self._deadlock()
            yield
        finally:
            for each in enclosing:
                each.waiting_for.remove(flight)

    def _deadlock(self) -> RecursiveLoad:
        return RecursiveLoad(
            f"the load of {self._key!r} is waiting for this call, so this call cannot wait for it"
        )

    def _lead(self, flight: Flight) -> Any:
        try:
            with flight:
                for pause in self._pauses_until_claimed(flight):
                    time.sleep(pause)
                if flight.value is NOTHING:
                    value = self._loader()
                    if iscoroutine(value):
                        value.close()
                        raise TypeError("the loader gave a coroutine, which needs aget_or_load")
                    self._keep(flight, value)
        finally:
            self._end(flight)
        return flight.value

    async def _lead_async(self, flight: Flight) -> None:
        import asyncio

        unblocked, pauses = self._cache._unblocked, self._pauses_until_claimed(flight)
        with suppress(Exception), flight:  # the waiters raise it
            while pause := await unblocked(lambda: next(pauses, 0)):
                await asyncio.sleep(pause)
            if flight.value is NOTHING:
                value: Awaitable[Any] | Any = self._loader()
                await unblocked(self._keep, flight, await value if isawaitable(value) else value)

    def _pauses_until_claimed(self, flight: Flight) -> Iterator[float]:
        """Ends once this process may load the key, or the flight has a value without that."""
        pause, limit = _FIRST_POLL_SECONDS, time.monotonic() + LEASE_SECONDS
        while True:
            claimed = self._cache._claim(self._key, flight, force=time.monotonic() > limit)
            if found := self._cache._peek(self._key):
                flight.old, left = found
                if not claimed or left is None or left > self._stale:
                    flight.value = flight.old
                    return
            if claimed:
                return
            yield pause
            pause = min(pause * 2, _LONGEST_POLL_SECONDS)

    def _keep(self, flight: Flight, value: Any) -> None:
        if isgenerator(value) or isasyncgen(value):
            raise TypeError("a generator can be read only once, so it cannot be cached")
        if not (self._unless and self._unless(value)):
            try:
                self._cache._store_loaded(self._key, value, self._ttl, flight)
            except ValueTooLarge as error:  # the caller still gets what it asked for
                log.warning("not caching %.200r: %s", self._key, error)
        flight.value = value

    def _end(self, flight: Flight) -> None:
        try:
            self._forget(flight)
            self._cache._unclaim(self._key, flight)
        finally:
            flight.end()
