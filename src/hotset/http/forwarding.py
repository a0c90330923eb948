"""A cluster's keys, for routes that know only of one database.

A route makes one call on its database. If other nodes must answer that, the call raises
Forwarded, and the route is run again once they have.
"""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.gathering import TooMuch, gather
from hotset.commands.services.peers import Cluster
from hotset.engine.entries.kinds import Kind
from hotset.engine.store.database import Database
from hotset.http.monitored import MonitoredDatabase, Record
from hotset.http.request import HttpError
from hotset.http.responses import RETRY_SOON
from hotset.persistence.entries import unix_milliseconds

T = TypeVar("T")


class Forwarded(Exception):
    def __init__(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        self.work = work


class ClusterDatabase:
    def __init__(
        self,
        db: Database | MonitoredDatabase,
        cluster: Cluster,
        outcome: asyncio.Future[Any] | None,
    ) -> None:
        self._db, self._cluster, self._outcome = db, cluster, outcome

    def get(self, name: bytes) -> Record | None:
        return self._run([name], lambda: self._db.get(name), partial(self._fetch, name))

    def get_many(self, names: Sequence[bytes], limit: int) -> list[Record | None]:
        async def fetch_all() -> list[Record | None]:
            try:
                return await gather(names, self._fetch, lambda r: len(r[0]) if r else 0, limit)
            except TooMuch:
                return []  # fewer than were asked for, as a database gives

        return self._run(names, lambda: self._db.get_many(names, limit), fetch_all)

    def set(self, name: bytes, data: bytes, kind: int, ttl: int | None) -> None:
        here = partial(self._db.set, name, data, kind, ttl)
        self._run([name], here, partial(self._store, ttl, (name, (data, kind))))

    def set_many(self, items: Mapping[bytes, tuple[bytes, int]], ttl: int | None) -> None:
        async def store_all() -> None:
            await gather(list(items.items()), partial(self._store, ttl))

        self._run(list(items), lambda: self._db.set_many(items, ttl), store_all)

    def delete(self, *names: bytes) -> int:
        async def delete_all() -> int:
            return sum(await gather(names, lambda name: self._ask(name, b"DEL", name)))

        return self._run(names, lambda: self._db.delete(*names), delete_all)

    def _run(
        self,
        names: Sequence[bytes],
        here: Callable[[], T],
        elsewhere: Callable[[], Coroutine[Any, Any, T]],
    ) -> T:
        if self._outcome:
            result: T = self._outcome.result()
            return result
        if not self._cluster.serves(names):
            raise Forwarded(elsewhere)
        return here()

    async def _fetch(self, name: bytes) -> Record | None:
        record = await self._ask(name, b"CLUSTER", b"FETCH", name)
        return record and (record[0], record[1], record[2])

    async def _store(self, ttl: int | None, item: tuple[bytes, tuple[bytes, int]]) -> None:
        name, (data, kind) = item
        deadline = 0 if ttl is None else min(unix_milliseconds() + ttl, 2**63 - 1)
        await self._ask(name, b"IMPORT", name, data, Kind(kind).name.encode(), 0, deadline)

    async def _ask(self, name: bytes, *words: bytes | int) -> Any:
        try:
            return await self._cluster.forward(name, *words)
        except CommandError as error:
            prefix, _, cause = str(error).partition(" ")
            if prefix == "OOM":
                raise HttpError(413, cause) from None
            raise HttpError(503, cause, RETRY_SOON) from None
