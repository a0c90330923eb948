"""One load in progress: its outcome, who runs it, and who waits for it."""

from __future__ import annotations

import math
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from time import monotonic
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # slow to import
    import asyncio

NOTHING: Any = object()  # no value, since None can be cached

# The flights whose loaders the current code runs inside, outermost first. A task inherits them.
enclosing_flights: ContextVar[tuple[Flight, ...]] = ContextVar("hotset loads", default=())


def current_greenlet() -> object:
    """None unless the program uses greenlets."""
    module = sys.modules.get("greenlet")
    return module and module.getcurrent()


class Flight:
    """Its leader makes the first attempt at it, and a waiter makes another if that is overdue.

    The first attempt to end decides the flight: it alone sets the outcome, stores it, and calls
    `end`.

    Attributes:
        value: The result, or NOTHING.
        error: What the loader raised, or None.
        is_over: It has ended. With neither a value nor an error, it was given up.
        is_outdated: The key was written after it began, so its result must not be stored.
        was_refused: The cache learned of such a write only when it tried to store the result.
            Some waiters may have come after that write, so all of them ask again.
        old: The stale value that it is to replace, or NOTHING.
        watch: The cache's own record of the load. A SharedCache keeps its watch here.
        release_claim: Likewise. A SharedCache keeps here what gives up its claim.
        started_at: When its latest attempt began, or infinity while the leader waits for the claim.
        loop: The event loop that the leader runs on, or None if a thread does.
        tasks: Its attempts on event loops, which would otherwise be garbage collected.
        thread: The leader's thread, or None if that is one of the background's.
        greenlet: The leader's greenlet, if the program has any.
        process: The leader's process.
        waiting_for: The flights that its loader is waiting for.
    """

    value = old = NOTHING
    error: Exception | None = None
    is_over = is_outdated = was_refused = False
    watch: object = None
    release_claim: Callable[[], object] | None = None
    started_at = math.inf

    def __init__(self, loop: asyncio.AbstractEventLoop | None) -> None:
        self.loop = loop
        self.tasks: list[asyncio.Task[None]] = []
        self.thread: int | None = threading.get_ident()
        self.greenlet = current_greenlet()
        self.process = os.getpid()
        self.waiting_for: list[Flight] = []
        self._wakers: list[Callable[[], object]] = []
        self._winners: dict[object, object] = {}  # of each race, since `setdefault` is atomic

    @property
    def is_orphaned(self) -> bool:
        """Whether it can never end, because it is a forked child's copy or its loop has stopped."""
        return self.process != os.getpid() or (self.loop is not None and not self.loop.is_running())

    def seconds_until_overdue(self, timeout: float) -> float:
        return self.started_at + timeout - monotonic()

    def retry(self, attempt: object, timeout: float) -> bool:
        """Whether this attempt is the one to be made, because the latest is overdue."""
        started_at, now = self.started_at, monotonic()
        if now < started_at + timeout:
            return False
        has_won = self._winners.setdefault(started_at, attempt) is attempt
        if self.started_at == started_at:  # by a loser too, in case the winner was interrupted
            self.started_at = max(now, math.nextafter(started_at, math.inf))
        return has_won

    def decide(self, attempt: object) -> bool:
        """Whether this attempt is the first to end. It may ask again."""
        return self._winners.setdefault("end", attempt) is attempt

    def on_end(self, wake: Callable[[], object]) -> None:
        """Have a function called once it is over. It may be called twice."""
        self._wakers.append(wake)
        if self.is_over:
            wake()

    def end(self) -> None:
        """Wake the waiters, and cancel the attempts that nobody needs now. It may be repeated."""
        self.is_over = True
        for wake in self._wakers:
            with suppress(RuntimeError):  # the waiter is already awake, or its loop is closed
                wake()
        for task in self.tasks:
            with suppress(RuntimeError):
                if not task.done():
                    task.get_loop().call_soon_threadsafe(task.cancel)

    def outcome(self, *, is_own: bool) -> Any:
        """Raise its error or return its value. NOTHING tells the caller to ask again."""
        if not self.is_over:
            return NOTHING
        if self.error is not None:
            raise self.error
        return NOTHING if self.was_refused and not is_own else self.value

    def depends_on(self, others: tuple[Flight, ...]) -> bool:
        """Whether it is one of the others, or waits for one, directly or through more flights."""
        seen, waiting = set(), [self]
        while waiting:
            if (flight := waiting.pop()) not in seen and not flight.is_over:
                seen.add(flight)
                waiting += flight.waiting_for
        return not seen.isdisjoint(others)
