"""The replies to writes that wait for the append log, whichever protocol they are in.

After a client's writes, its thread takes a mark from the reply barrier. If the log has not reached
that mark, the replies wait here until it has, or until the disk fails.

Some replies are strict, whatever the fsync mode: those to a flush, and to any removal while the
disk fails. A strict reply waits until its change is in the files, and becomes an error if it cannot
be put there, since a restart would then bring the keys back. A write that was under way when
the disk failed is not strict, or saving it would spend the space that is kept back for removals.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from hotset.commands.dispatch.results import one_line
from hotset.persistence.manager import PersistenceManager

Waiter = TypeVar("Waiter")

_NOT_SAVED = "MISCONF the write was made, but is not on the disk, so a restart would undo it: {}"


class HeldReplies(Generic[Waiter]):
    """One thread's. That thread asks the barrier to hurry for as long as any are held."""

    def __init__(self, persistence: PersistenceManager, on_progress: Callable[[], None]) -> None:
        self._persistence, self._on_progress = persistence, on_progress
        self.barrier = persistence.barrier
        self._held: list[tuple[int, bool, Waiter]] = []

    def __bool__(self) -> bool:
        return bool(self._held)

    def add(self, mark: int, waiter: Waiter, is_strict: bool) -> None:
        self._held.append((mark, is_strict, waiter))
        if self._persistence.failure:  # so no progress will be reported
            self._on_progress()

    def note_progress(self) -> None:
        """For any thread."""
        if self._held:
            self._on_progress()

    def release(self) -> list[tuple[Waiter, str | None]]:
        """Those that need wait no longer, each with the error to send in place of its replies."""
        persistence = self._persistence
        failure, tried_mark = persistence.failure, persistence.tried_mark
        released, still_held = list[tuple[Waiter, str | None]](), []
        for mark, is_strict, waiter in self._held:
            if mark <= persistence.saved_mark or (not is_strict and self.barrier.is_open_to(mark)):
                released.append((waiter, None))
            elif not failure or (is_strict and mark > tried_mark):
                still_held.append((mark, is_strict, waiter))
            elif is_strict or persistence.fsync == "always":
                released.append((waiter, _NOT_SAVED.format(one_line(failure))))
            else:
                released.append((waiter, None))
        self._held = still_held
        if failure and still_held:
            persistence.save_removals()
        return released
