"""Connects persistence to the server: loading, obstacles, and HTTP's held responses."""

import asyncio
import logging
import time
from collections.abc import Callable

from hotset.commands.dispatch.results import one_line
from hotset.engine.store.store import Store
from hotset.persistence.folder import Folder
from hotset.persistence.manager import PersistenceManager

log = logging.getLogger("hotset.server")

_PROGRESS_SECONDS = 1


class Durability:
    def __init__(
        self, folder: Folder, store: Store, fsync: str, on_obstacles: Callable[[], None]
    ) -> None:
        self._store, self._on_obstacles = store, on_obstacles
        self._loop = asyncio.get_running_loop()
        self.persistence = PersistenceManager(
            folder, store, fsync, self._on_change, self._on_progress
        )
        self.listeners: list[Callable[[], None]] = []  # for any thread, when the barrier has moved
        self._waiting: list[tuple[int, Callable[[str | None], None]]] = []

    def obstacle(self, *, writes: bool) -> str | None:
        """An error, with Redis's prefix for it."""
        persistence = self.persistence
        if persistence.is_loading:
            return f"LOADING hotset is loading its data from the disk: {persistence.loaded:.0%}"
        if writes and (failure := persistence.failure):
            return f"MISCONF writes are refused until the disk works: {one_line(failure)}"
        return None

    def verdict(self) -> str | None:
        """For a reply that is held: None while the log works, and an empty text if it may go."""
        if not (failure := self.persistence.failure):
            return None
        if self.persistence.fsync != "always":
            return ""
        return f"MISCONF the write was made, but is not on the disk: {one_line(failure)}"

    async def load(self, stopping: asyncio.Event) -> bool:
        """Return whether it finished."""
        started = time.monotonic()
        log.debug("loading %s", self.persistence.folder.path)
        loading = asyncio.create_task(asyncio.to_thread(self.persistence.load))
        stopped = asyncio.create_task(stopping.wait())
        while not (loading.done() or stopped.done()):
            tasks = [loading, stopped]
            done, _ = await asyncio.wait(
                tasks, timeout=_PROGRESS_SECONDS, return_when="FIRST_COMPLETED"
            )
            if not done:
                log.info("loading: %.0f%%", 100 * self.persistence.loaded)
        if stopped.done():
            self.persistence.interrupt()
        stopped.cancel()
        if is_loaded := await loading:
            keys, seconds = self._store.statistics().keys, time.monotonic() - started
            log.info("%s has %d keys after %.2f s", self.persistence.folder.path, keys, seconds)
        return is_loaded

    def hold(self, release: Callable[[str | None], None]) -> bool:
        """For the event loop, after a write. If True, `release` is later given any error."""
        barrier = self.persistence.barrier
        if barrier.is_open_to(mark := barrier.mark()):
            return False
        self._waiting.append((mark, release))
        self._loop.call_soon(self._release)
        return True

    def _release(self) -> None:
        waiting, self._waiting = self._waiting, []
        for mark, release in waiting:
            if (
                verdict := "" if self.persistence.barrier.is_open_to(mark) else self.verdict()
            ) is None:
                self._waiting.append((mark, release))
            else:
                release(verdict or None)
        if self._waiting:
            self.persistence.barrier.ask()

    def _on_change(self) -> None:
        self._on_obstacles()
        self._on_progress()

    def _on_progress(self) -> None:
        for listener in self.listeners:
            listener()
        if self._waiting:
            self._loop.call_soon_threadsafe(self._release)
