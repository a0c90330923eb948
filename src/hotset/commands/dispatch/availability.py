"""Whether the data may be read and written just now, and if not, why."""

import threading
from typing import Protocol

from hotset.commands.dispatch.client import Limits


class Obstacle(Protocol):
    def obstacle(self, *, writes: bool) -> str | None:
        """The error for a read or a write, with Redis's prefix for it, or None if it may run."""


class Availability:
    """Asks the disk and replication, and keeps flags that reactors read without the GIL."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._obstacles: list[Obstacle] = []
        self._obstacles_to_removals: list[Obstacle] = []
        self._lock = threading.Lock()

    def add(self, obstacle: Obstacle, *, allows_removals: bool = False) -> None:
        """It must call `refresh` whenever its answer may have changed."""
        self._obstacles.append(obstacle)
        if not allows_removals:
            self._obstacles_to_removals.append(obstacle)
        self.refresh()

    def reason(self, *, writes: bool, only_removes: bool = False) -> str | None:
        """The first obstacle's error, or None."""
        strict = self._obstacles_to_removals if only_removes else self._obstacles
        reasons = (each.obstacle(writes=writes and each in strict) for each in self._obstacles)
        return next(filter(None, reasons), None)

    def refresh(self) -> None:
        """For any thread."""
        with self._lock:
            self._limits.is_loading = self.reason(writes=False) is not None
            self._limits.refuses_writes = self.reason(writes=True) is not None
            self._limits.refuses_removals = self.reason(writes=True, only_removes=True) is not None
