"""One caller's request for a missing value: it leads the key's flight, or waits for it.

A caller offers a new Flight to the cache's dict of flights with `setdefault`, which is atomic. The
caller whose flight gets in is the leader, and the others wait for that flight. No lock is held
meanwhile, so loads of different keys never wait for each other. The leader then:

1. asks the cache for the claim, which decides between processes, and polls until it has it;
2. looks at the key after each try, because another load may have ended since the miss;
3. runs the loader, and has the cache store the result unless the key was written meanwhile;
4. takes the flight out of the dict, gives up the claim and wakes the waiters, whatever happened.

**No outdated result.** A caller joins only a flight that is still current, and otherwise replaces
it. So whoever asks after a write or a delete never gets the result of a load from before it. A
flight that leaves the dict early must be marked outdated, since writes can no longer find it.

**No endless wait.** An `Exception` from the loader reaches every waiter. If the leader is
interrupted instead, the flight ends with no outcome, and a waiter becomes the next leader. Waiters
also check now and then whether the flight is orphaned. Before it waits, a caller follows what that
flight waits for, and raises RecursiveLoad if it finds one of its own. A circle through another
process cannot be seen, so a claim is waited for only so long.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Protocol, TypeVar

from hotset.caches.arguments import Ttl
from hotset.caches.loading.flight import NOTHING, Flight, enclosing_flights
from hotset.caches.tracing import log
from hotset.errors import RecursiveLoad, ValueTooLarge

T = TypeVar("T")

_ORPHAN_CHECK_SECONDS = 0.25
# How long to wait for another process's claim. One that takes longer may be stopped, or may be
# waiting for this one.
CLAIM_WAIT_SECONDS = 60.0
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.0005, 0.02


class Loadable(Protocol):
    """The part of a BaseCache that loading and memoizing use, which a fallback can stand in for."""

    @property
    def _flights(self) -> dict[Any, Flight]: ...
    def _fetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    async def _afetch(self, key: Any, stale: float, /) -> tuple[Any, bool]: ...
    async def _run_blocking(self, function: Callable[..., T], /, *arguments: object) -> T: ...
    def _peek(self, key: Any, /) -> tuple[Any, float | None] | None: ...
    def _claim(self, key: Any, flight: Flight, /, *, force: bool) -> bool: ...
    def _is_current(self, key: Any, flight: Flight, /) -> bool: ...
    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None: ...
    def _unclaim(self, key: Any, flight: Flight, /) -> None: ...


class Load:
    """One caller's request for a value that was missing, or in its last `stale` seconds.

    `old` is the stale value. If another caller is already refreshing it, this one gets it at once.
    A result for which `unless` is true is returned but not stored.
    """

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
        """Return the key's flight, which is `mine` if there was none worth waiting for."""
        while (flight := self._flights.setdefault(self._key, mine)) is not mine:
            if flight in enclosing_flights.get():
                raise self._deadlock()
            is_running = not (flight.is_over or flight.is_orphaned)
            if is_running and self._cache._is_current(self._key, flight):
                break
            flight.is_outdated = True
            self._forget(flight)
        return flight

    def _forget(self, flight: Flight) -> None:
        if self._flights.get(self._key) is flight:
            other = self._flights.pop(self._key, flight)
            if other is not flight:  # it got in between the two calls, and is now out again
                other.is_outdated = True

    @contextmanager
    def _waiting(self, flight: Flight, *, blocks_thread: bool) -> Iterator[None]:
        """Record that the enclosing flights wait for this one, or raise if that would deadlock."""
        enclosing = enclosing_flights.get()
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
                    if isinstance(value, CoroutineType):
                        value.close()
                        raise TypeError("the loader gave a coroutine, which needs aget_or_load")
                    self._store(flight, value)
        finally:
            self._end(flight)
        return flight.value

    async def _lead_async(self, flight: Flight) -> None:
        import asyncio
        import inspect

        run_blocking, pauses = self._cache._run_blocking, self._pauses_until_claimed(flight)
        with suppress(Exception), flight:  # the waiters raise it
            while pause := await run_blocking(lambda: next(pauses, 0)):
                await asyncio.sleep(pause)
            if flight.value is NOTHING:
                value: Awaitable[Any] | Any = self._loader()
                if inspect.isawaitable(value):
                    value = await value
                await run_blocking(self._store, flight, value)

    def _pauses_until_claimed(self, flight: Flight) -> Iterator[float]:
        """Yield the seconds to sleep, until this process may load the key or it has a value."""
        pause, limit = _FIRST_POLL_SECONDS, time.monotonic() + CLAIM_WAIT_SECONDS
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

    def _store(self, flight: Flight, value: Any) -> None:
        if isinstance(value, (GeneratorType, AsyncGeneratorType)):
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
