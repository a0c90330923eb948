"""Waits for a flight, in a thread, a greenlet or a task, and refuses a wait that could never end.

A wait ends when the flight does, when it is orphaned, or when its latest attempt is overdue.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress

from hotset.caches.loading.flight import Flight, current_greenlet, enclosing_flights
from hotset.errors import RecursiveLoad

_CHECK_SECONDS = 0.25  # for a flight that is orphaned, or that has got its claim at last
_GREENLET_POLL_SECONDS = 0.002


def recursive_load(key: Hashable) -> RecursiveLoad:
    return RecursiveLoad(
        f"the load of {key!r} is waiting for this call, so this call cannot wait for it"
    )


def wait_in_thread(flight: Flight, key: Hashable, timeout: float) -> bool:
    """Return False at once if the flight is in a greenlet that nothing would switch to."""
    # Not an Event, whose Python code an exception from a signal handler could leave locked.
    (ended := threading.Lock()).acquire()
    pause: Callable[[float], object] = lambda seconds: ended.acquire(timeout=seconds)  # noqa: E731
    with _noting_wait(flight, key):
        if flight.thread == threading.get_ident() and not flight.is_over:
            if flight.loop is not None or flight.greenlet is current_greenlet():
                raise recursive_load(key)
            if not (sleep := _cooperative_sleep(flight)):
                return False
            pause = lambda seconds: sleep(min(seconds, _GREENLET_POLL_SECONDS))  # noqa: E731
        flight.on_end(ended.release)
        for seconds in _pauses(flight, timeout):
            pause(seconds)
    return True


async def wait_in_task(flight: Flight, key: Hashable, timeout: float | None) -> None:
    """`timeout` is None for the caller whose attempt it is, which waits until the end."""
    import asyncio  # slow to import, and whoever gets here already has

    loop, ended = asyncio.get_running_loop(), asyncio.Event()
    with _noting_wait(flight, key):
        flight.on_end(lambda: loop.call_soon_threadsafe(ended.set))
        if timeout is None:
            await ended.wait()
            return
        for seconds in _pauses(flight, timeout):
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await ended.wait()


def _pauses(flight: Flight, timeout: float) -> Iterator[float]:
    while not (flight.is_over or flight.is_orphaned):
        if (seconds := flight.seconds_until_overdue(timeout)) <= 0:
            return
        yield min(seconds, _CHECK_SECONDS)


@contextmanager
def _noting_wait(flight: Flight, key: Hashable) -> Iterator[None]:
    """Record that the enclosing flights wait for this one, or raise if that closes a circle."""
    enclosing = enclosing_flights.get()
    for each in enclosing:
        each.waiting_for.append(flight)
    try:
        if flight.depends_on(enclosing):
            raise recursive_load(key)
        yield
    finally:
        for each in enclosing:
            each.waiting_for.remove(flight)


def _cooperative_sleep(flight: Flight) -> Callable[[float], object] | None:
    """gevent's or eventlet's, if the leader or the caller is one of its greenlets."""
    kinds = type(flight.greenlet), type(current_greenlet())
    packages = {base.__module__.partition(".")[0] for kind in kinds for base in kind.__mro__}
    for name in packages & {"gevent", "eventlet"}:
        sleep: Callable[[float], object] = sys.modules[name].sleep
        return sleep
    return None
