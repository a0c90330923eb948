"""Whether the data may be read and written just now, and if not, why."""

import threading
from typing import Protocol

from hotset.commands.dispatch.client import Limits


class Obstacle(Protocol):
    def obstacle(self, *, writes: bool) -> str | None:
        """The error for a read or a write, with Redis's prefix for it, or None if it may run."""


class Availability:
    """Asks the disk and replication, and keeps two flags that reactors read without the GIL."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._obstacles: list[Obstacle] = []
        self._lock = threading.Lock()

    def add(self, obstacle: Obstacle) -> None:
        """It must call `refresh` whenever its answer may have changed."""
        self._obstacles.append(obstacle)
        self.refresh()

    def reason(self, *, writes: bool) -> str | None:
        """The first obstacle's error, or None."""
        reasons = (each.obstacle(writes=writes) for each in self._obstacles)
        return next(filter(None, reasons), None)

    def refresh(self) -> None:
        """For any thread."""
        with self._lock:
            self._limits.is_loading = self.reason(writes=False) is not None
            self._limits.refuses_writes = self.reason(writes=True) is not None
