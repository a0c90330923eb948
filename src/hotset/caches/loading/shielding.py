"""Runs an attempt at a flight in a task of its own, so that cancelling its caller cancels no other.

The task ends its attempt itself, which spares the waiters a turn of the event loop. If it cannot,
because it was cancelled or interrupted, perhaps before it began, a callback does.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from hotset.caches.loading.flight import NOTHING, Flight
from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.loading.waiting import TaskWait

if TYPE_CHECKING:  # slow to import
    from asyncio import AbstractEventLoop, Task


class ShieldedAttempt:
    """`end` is called once the attempt is over. `wait` is its caller's, unless nobody waits."""

    def __init__(self, flight: Flight, end: Callable[[Flight], None], wait: TaskWait | None):
        self._flight, self._end, self._wait = flight, end, wait

    def start(
        self, loop: AbstractEventLoop, attempt: Callable[[], Awaitable[object]]
    ) -> Task[None]:
        """The task is not kept here, where the traceback of its cancellation would refer to it."""
        task = loop.create_task(self._run(attempt))
        self._flight.tasks.append(task)
        task.add_done_callback(self._after_interruption)
        return task

    async def _run(self, attempt: Callable[[], Awaitable[object]]) -> None:
        import asyncio

        try:
            await attempt()
        except Exception as error:  # which the flight gives to its waiters
            reraise_interruption(error)
        task = asyncio.current_task()
        assert task
        if task in (tasks := self._flight.tasks):  # an eager one may end before `start` sees it
            tasks.remove(task)  # so that the flight does not cancel it
        self._end(self._flight)
        task.remove_done_callback(self._after_interruption)

    def _after_interruption(self, task: Task[None]) -> None:
        try:
            self._end(self._flight)
        except BaseException:
            self._end(self._flight)
            raise
        finally:
            if self._wait:
                self._wait.wake()


def raise_interruption_of(task: Task[None], flight: Flight) -> None:
    """Give the caller whatever stopped its attempt, other than the loader's own error."""
    if task.cancelled():
        if flight.value is NOTHING:
            import asyncio

            raise asyncio.CancelledError
    # The loop has raised these two already. It is being run again, so the caller asks again.
    elif task.done() and not isinstance(task.exception(), KeyboardInterrupt | SystemExit):
        task.result()
