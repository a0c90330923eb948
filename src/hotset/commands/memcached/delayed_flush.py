"""The flush of database 0 that memcached's `flush_all` can put off until later."""

import asyncio
import logging

from hotset.commands.services.peers import Cluster, Replication
from hotset.engine.store.database import Database
from hotset.errors import HotsetError

log = logging.getLogger("hotset.server")


class DelayedFlush:
    def __init__(self, db: Database, replication: Replication, cluster: Cluster | None) -> None:
        self._db, self._replication, self._cluster = db, replication, cluster
        self._loop = asyncio.get_running_loop()
        self._task: asyncio.Task[None] | None = None

    def schedule(self, seconds: float | None) -> None:
        """For any thread. It replaces any that was scheduled before, and None only cancels that."""
        self._loop.call_soon_threadsafe(self._reschedule, seconds)

    def _reschedule(self, seconds: float | None) -> None:
        if self._task:
            self._task.cancel()
        if seconds is not None:
            self._task = asyncio.create_task(self._flush_after(seconds))

    async def _flush_after(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        try:
            if self._cluster:
                await self._cluster.flush(everywhere=True)
            elif not self._replication.role().primary:
                self._db.clear()
        except HotsetError as error:
            log.warning("a flush_all that was due has failed: %s", error)
