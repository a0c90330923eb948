"""Connects persistence to the server: loading, refusals while the disk fails, and held replies."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.results import one_line
from hotset.engine.store.store import Store
from hotset.persistence.folder import Folder
from hotset.persistence.manager import PersistenceManager
from hotset.server.held_replies import HeldReplies

log = logging.getLogger("hotset.server")

_PROGRESS_SECONDS = 1


class Durability:
    def __init__(
        self, folder: Folder, store: Store, fsync: str, availability: Availability
    ) -> None:
        self._store, self._availability = store, availability
        self._holders: list[HeldReplies[Any]] = []
        self.persistence = PersistenceManager(
            folder, store, fsync, self._on_change, self._on_progress
        )
        availability.add(self, allows_removals=True)

    def new_holder(self, on_progress: Callable[[], None]) -> HeldReplies[Any]:
        """For one thread's replies. Any thread may call `on_progress`, when some may be free."""
        self._holders.append(holder := HeldReplies[Any](self.persistence, on_progress))
        return holder

    def obstacle(self, *, writes: bool) -> str | None:
        """An error, with Redis's prefix for it."""
        persistence = self.persistence
        if persistence.is_loading:
            return f"LOADING hotset is loading its data from the disk: {persistence.restored:.0%}"
        if writes and (failure := persistence.failure):
            return (
                "MISCONF writes are refused until the disk works, but keys can be deleted or "
                f"flushed to make room: {one_line(failure)}"
            )
        return None

    async def load(self, stopping: asyncio.Event) -> bool:
        """Return whether it finished."""
        started = time.monotonic()
        log.debug("loading %s", self.persistence.folder.path)
        loading = asyncio.create_task(asyncio.to_thread(self.persistence.restore))
        stopped = asyncio.create_task(stopping.wait())
        while not (loading.done() or stopped.done()):
            tasks = [loading, stopped]
            done, _ = await asyncio.wait(
                tasks, timeout=_PROGRESS_SECONDS, return_when="FIRST_COMPLETED"
            )
            if not done:
                log.info("loading: %.0f%%", 100 * self.persistence.restored)
        if stopped.done():
            self.persistence.interrupt()
        stopped.cancel()
        if is_loaded := await loading:
            keys, seconds = self._store.statistics().entries, time.monotonic() - started
            log.info("%s has %d keys after %.2f s", self.persistence.folder.path, keys, seconds)
        return is_loaded

    def _on_change(self) -> None:
        self._availability.refresh()
        self._on_progress()

    def _on_progress(self) -> None:
        for holder in self._holders:
            holder.note_progress()
