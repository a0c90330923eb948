"""Waits for a flight, in a thread, a greenlet or a task, and refuses a wait that could never end.

A wait ends when the flight does, when it is orphaned, or when its latest attempt is overdue.

An error's traceback holds the frames that it has passed through, and so the flight and the call's
arguments. If the flight or a wait still held the error, only the garbage collector could free them.
So a flight has its error only while it wakes its waiters, and each keeps it only until it ends.
"""

from __future__ import annotations

import math
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any

from hotset.caches.loading.flight import NOTHING, Flight, current_greenlet, enclosing_flights
from hotset.errors import RecursiveLoad

if TYPE_CHECKING:  # slow to import
    import asyncio

_CHECK_SECONDS = 0.25  # for a flight whose event loop has stopped
_GREENLET_POLL_SECONDS = 0.002


def recursive_load(key: Hashable) -> RecursiveLoad:
    return RecursiveLoad(
        f"the load of {key!r} is waiting for this call, so this call cannot wait for it"
    )


class Wait(ABC):
    """One caller's wait. Whoever calls `begin` calls `end`, even if `begin` raised."""

    # Each waiter raises the error with the loader's traceback, or it would grow with every one.
    _failure: tuple[Exception, TracebackType | None] | None = None

    def __init__(self, flight: Flight, key: Hashable) -> None:
        self._flight, self._key, self._enclosing = flight, key, enclosing_flights.get()

    def begin(self) -> None:
        """Record that the enclosing flights wait for this one, or raise if that closes a circle."""
        for each in self._enclosing:
            each.waiting_for.append(self._flight)
        if self._enclosing and self._flight.depends_on(self._enclosing):
            raise recursive_load(self._key)
        self._flight.add_waker(self.wake)

    def end(self) -> None:
        self._flight.remove_waker(self.wake)
        self._failure = None
        for each in self._enclosing:
            if self._flight in each.waiting_for:
                each.waiting_for.remove(self._flight)

    def wake(self) -> None:
        """Have the caller look at the flight again. Any thread may call it, more than once."""
        if self._flight.is_over and (error := self._flight.error) is not None:
            self._failure = error, error.__traceback__
        self._resume()

    def outcome(self, *, is_own: bool) -> Any:
        """Raise the flight's error or return its value. NOTHING tells the caller to ask again."""
        flight = self._flight
        if not flight.is_over:
            return NOTHING
        if flight.error is not None:  # it is still waking its waiters
            self.wake()
        if self._failure:
            raise self._failure[0].with_traceback(self._failure[1])
        return NOTHING if flight.was_refused and not is_own else flight.value

    @abstractmethod
    def _resume(self) -> None:
        """End the caller's pause."""

    def _pauses(self, timeout: float, longest: float) -> Iterator[float]:
        while not (self._flight.is_over or self._flight.is_orphaned):
            if (seconds := self._flight.seconds_until_overdue(timeout)) <= 0:
                return
            yield min(seconds, timeout, longest)  # a flight that lacks its claim has no age yet


class ThreadWait(Wait):
    def __init__(self, flight: Flight, key: Hashable) -> None:
        super().__init__(flight, key)
        # Not an Event, whose Python code an exception from a signal handler could leave locked.
        self._woken = threading.Lock()
        self._woken.acquire()

    def run(self, timeout: float) -> bool:
        """Return False at once if the flight is in a greenlet that nothing would switch to."""
        flight, sleep = self._flight, None
        if flight.thread == threading.get_ident() and not flight.is_over:
            if flight.loop is not None or flight.greenlet is current_greenlet():
                raise recursive_load(self._key)
            if not (sleep := _cooperative_sleep(flight)):
                return False
        for seconds in self._pauses(timeout, _CHECK_SECONDS):
            if sleep:
                sleep(min(seconds, _GREENLET_POLL_SECONDS))
            else:
                self._woken.acquire(timeout=seconds)
        return True

    def _resume(self) -> None:
        with suppress(RuntimeError):  # it is already awake
            self._woken.release()


class TaskWait(Wait):
    _woken: asyncio.Future[None] | None = None

    def __init__(self, flight: Flight, key: Hashable, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(flight, key)
        self._loop, self._thread = loop, threading.get_ident()

    async def run(self, timeout: float) -> None:
        may_be_orphaned = self._flight.loop not in (None, self._loop)
        for seconds in self._pauses(timeout, _CHECK_SECONDS if may_be_orphaned else math.inf):
            timer = self._loop.call_later(seconds, self._resume) if seconds < math.inf else None
            try:
                await self.until_woken()
            finally:
                if timer:
                    timer.cancel()

    def until_woken(self) -> asyncio.Future[None]:
        self._woken = self._loop.create_future()
        return self._woken

    def _resume(self) -> None:
        if threading.get_ident() == self._thread:
            self._resume_here()
        else:
            self._loop.call_soon_threadsafe(self._resume_here)

    def _resume_here(self) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(None)


def _cooperative_sleep(flight: Flight) -> Callable[[float], object] | None:
    """gevent's or eventlet's, if the leader or the caller is one of its greenlets."""
    kinds = type(flight.greenlet), type(current_greenlet())
    packages = {base.__module__.partition(".")[0] for kind in kinds for base in kind.__mro__}
    for name in packages & {"gevent", "eventlet"}:
        sleep: Callable[[float], object] = sys.modules[name].sleep
        return sleep
    return None
