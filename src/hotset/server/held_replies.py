"""The replies to writes that wait for the append log, whichever protocol they are in.

After a client's writes, its thread takes a mark from the reply barrier. If the log has not reached
that mark, the replies wait here until it has, or until the disk fails.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from hotset.commands.dispatch.results import one_line
from hotset.persistence.manager import PersistenceManager

Waiter = TypeVar("Waiter")


class HeldReplies(Generic[Waiter]):
    """One thread's. That thread asks the barrier to hurry for as long as any are held."""

    def __init__(self, persistence: PersistenceManager, on_progress: Callable[[], None]) -> None:
        self._persistence, self._on_progress = persistence, on_progress
        self.barrier = persistence.barrier
        self._held: list[tuple[int, Waiter]] = []

    def __bool__(self) -> bool:
        return bool(self._held)

    def add(self, mark: int, waiter: Waiter) -> None:
        self._held.append((mark, waiter))
        if self._persistence.failure:  # so no progress will be reported
            self._on_progress()

    def note_progress(self) -> None:
        """For any thread."""
        if self._held:
            self._on_progress()

    def release(self) -> list[tuple[Waiter, str | None]]:
        """Those that need wait no longer, each with the error to send in place of its replies."""
        failure, error = self._persistence.failure, None
        if failure and self._persistence.fsync == "always":
            error = f"MISCONF the write was made, but is not on the disk: {one_line(failure)}"
        released, still_held = list[tuple[Waiter, str | None]](), []
        for mark, waiter in self._held:
            if self.barrier.is_open_to(mark):
                released.append((waiter, None))
            elif failure:
                released.append((waiter, error))
            else:
                still_held.append((mark, waiter))
        self._held = still_held
        return released
