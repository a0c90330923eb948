"""One lease from etcd, and the id that lives and dies with it.

etcd counts a lease's time from when it gets a renewal. The node counts from when it sent that, and
stops a fifth of the lease sooner still, so it has stopped before anybody sees it dead.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

from hotset.cluster.membership.etcd import Etcd, EtcdError, EtcdRefusal, LeaseLost
from hotset.cluster.membership.schema import (
    Member,
    pack_map,
    pack_member,
    unpack_map,
    unpack_member,
)
from hotset.cluster.membership.view import Changes, View
from hotset.errors import DataError

log = logging.getLogger("hotset.cluster")

_RENEWALS_PER_LEASE = 5
_SAFE_SHARE = 0.8
_RETRY_SECONDS = 0.2
_NS_PER_SECOND = 10**9


class Listeners(NamedTuple):
    on_view: Callable[[View], None]
    on_renewal: Callable[[int], None]  # with the time until which it is valid, in nanoseconds


class Membership:
    def __init__(self, etcd: Etcd, name: str, member: Member, listeners: Listeners) -> None:
        self._etcd, self._listeners = etcd, listeners
        self.member = member
        self._prefix = f"/hotset/{name}/"
        self._map_key, self._node_keys = f"{self._prefix}map", f"{self._prefix}nodes/"
        self._own_key = self._node_keys + self.member.id
        self._lease, self._seconds = "", 0
        self._view, self._is_over = View(), False
        self._reading, self._read_at = asyncio.Lock(), 0.0
        self._failure: EtcdError | None = None
        self._obstacle, self._stuck_until = "", 0.0

    async def join(self, seconds: int) -> None:
        sent_at = time.monotonic_ns()
        self._lease, self._seconds = await self._etcd.grant(seconds)
        await self.announce()
        self._note_renewal(sent_at)
        await self.refresh()

    async def announce(self) -> None:
        """This also makes any earlier `commit` fail that etcd has yet to see."""
        await self._etcd.put(self._own_key, pack_member(self.member), self._lease)

    def ignore_changes(self) -> None:
        self._is_over = True

    async def leave(self) -> None:
        """Once it has stopped serving."""
        if lease := self._lease:
            self._lease = ""
            with suppress(EtcdError):
                await self._etcd.revoke(lease)

    async def keep(self) -> None:
        """Until it raises LeaseLost."""
        is_failing = False
        while True:
            await asyncio.sleep(
                _RETRY_SECONDS if is_failing else self._seconds / _RENEWALS_PER_LEASE
            )
            try:
                await self._renew()
                if is_failing:
                    log.info("etcd answers again")
                is_failing = False
            except EtcdError as error:
                if not is_failing:
                    log.warning(
                        "cannot renew the lease, without which nothing is served: %s", error
                    )
                is_failing = True

    async def watch(self) -> None:
        while True:
            async for _ in self._etcd.changes(self._prefix):
                with suppress(EtcdError):
                    await self.refresh()
            await asyncio.sleep(_RETRY_SECONDS)

    async def poll(self) -> None:
        """Because etcd's watch can stop without any error."""
        while True:
            await asyncio.sleep(self._seconds / _RENEWALS_PER_LEASE)
            with suppress(EtcdError):
                await self.refresh()

    async def refresh(self) -> None:
        """Callers who come during one reading share the next, and its failure."""
        asked_at = time.monotonic()
        async with self._reading:
            if self._read_at <= asked_at:
                self._read_at, self._failure = time.monotonic(), EtcdError("it was interrupted")
                try:
                    view, self._failure = await self.read(), None
                except EtcdError as error:
                    self._failure = error
                    raise
                except DataError as error:
                    self._failure = self._note_obstacle(error)
                    raise self._failure from None
                if view != self._view and not self._is_over:
                    self._view = view
                    self._listeners.on_view(view)
            elif self._failure:
                raise self._failure

    @property
    def is_stuck(self) -> bool:
        """Whether the map could lately not be read or changed, for a reason that will last."""
        return time.monotonic() < self._stuck_until

    async def commit(self, view: View, changes: Changes) -> None:
        """Unless the view is out of date. If it was done, it returns with a view that says so."""
        assignments = [
            changes.get(group, assignment) for group, assignment in enumerate(view.assignments)
        ]
        try:
            try:
                if not await self._etcd.put_if(
                    self._map_key, pack_map(assignments), self._prefix, view.revision, self._own_key
                ):
                    with suppress(EtcdError):
                        await self.refresh()
                    return
            except EtcdRefusal as error:  # the put that fills etcd is refused, and yet made
                self._note_obstacle(error)
            await self.refresh()
        except EtcdError as error:
            log.warning("asking etcd whether the map was changed: %s", error)
            await self._resolve_doubt()

    def _note_obstacle(self, error: Exception) -> EtcdError:
        """The slots stay where they are, which is safe for as long as the lease lasts."""
        if self._obstacle != str(error):
            log.error("no slot can move: %s", error)
        self._obstacle, self._stuck_until = str(error), time.monotonic() + self._seconds / 2
        return EtcdError(self._obstacle)

    async def _resolve_doubt(self) -> None:
        while True:
            with suppress(EtcdError):
                await self.announce()
                return await self.refresh()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _renew(self) -> None:
        sent_at = time.monotonic_ns()
        await self._etcd.renew(self._lease)
        # A leader that has been cut off may still renew a lease, but it cannot answer this.
        if not await self._etcd.exists(self._own_key):
            raise LeaseLost
        self._note_renewal(sent_at)

    def _note_renewal(self, sent_at: int) -> None:
        self._listeners.on_renewal(sent_at + int(self._seconds * _SAFE_SHARE * _NS_PER_SECOND))

    async def read(self) -> View:
        pairs = await self._etcd.read(self._prefix)
        members = [
            unpack_member(pair.key, pair.value)
            for pair in sorted(pairs, key=attrgetter("created"))
            if pair.key.startswith(self._node_keys)
        ]
        stored = next((pair for pair in pairs if pair.key == self._map_key), None)
        return View(
            revision=max((pair.changed for pair in pairs), default=0),
            epoch=stored.changed if stored else 0,
            members={member.id: member for member in members},
            assignments=unpack_map(stored.key, stored.value) if stored else View().assignments,
        )
