"""One load in progress: its outcome, who runs it, and who waits for it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # slow to import
    import asyncio

NOTHING: Any = object()  # no value, since None can be cached

# The flights whose loaders the current code runs inside, outermost first. A task inherits them.
enclosing_flights: ContextVar[tuple[Flight, ...]] = ContextVar("hotset loads", default=())


class Flight:
    """Its leader runs the loader inside `with flight:`, and then calls `end`.

    Attributes:
        value: The result, or NOTHING.
        error: What the loader raised, or None.
        is_over: It has ended. With neither a value nor an error, its leader gave it up.
        is_outdated: The key was written after it began, so its result must not be stored.
        was_refused: The cache learned of such a write only when it tried to store the result.
            Some waiters may have come after that write, so all of them ask again.
        old: The stale value that it is to replace, or NOTHING.
        lease: The cache's own record of the load. A SharedCache keeps its watch here.
        loop: The event loop that runs it, or None if a thread does.
        task: Its task on that loop, which would otherwise be garbage collected.
        thread: The leader's thread.
        process: The leader's process.
        waiting_for: The flights that its loader is waiting for.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop | None) -> None:
        self.value = NOTHING
        self.error: Exception | None = None
        self.is_over = False
        self.is_outdated = False
        self.was_refused = False
        self.old = NOTHING
        self.watch: object = None
        self.loop = loop
        self.task: object = None
        self.thread = threading.get_ident()
        self.process = os.getpid()
        self.waiting_for: list[Flight] = []
        self._wakers: list[Callable[[], object]] = []

    @property
    def is_orphaned(self) -> bool:
        """Whether it can never end, because it is a forked child's copy or its loop has stopped."""
        return self.process != os.getpid() or (self.loop is not None and not self.loop.is_running())

    def __enter__(self) -> None:
        self._outside = enclosing_flights.set((*enclosing_flights.get(), self))

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception):
            self.error = error
        with suppress(ValueError):  # an abandoned task is closed from another context
            enclosing_flights.reset(self._outside)

    def on_end(self, wake: Callable[[], object]) -> None:
        """Have a function called once it is over. A race with `end` may call it twice."""
        self._wakers.append(wake)
        if self.is_over:
            wake()

    def end(self) -> None:
        self.is_over = True
        for wake in self._wakers:
            with suppress(RuntimeError):  # the waiter's event loop is closed
                wake()

    def outcome(self, *, is_own: bool) -> Any:
        """Raise its error or return its value. NOTHING tells the caller to ask again."""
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
