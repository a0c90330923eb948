"""A node's lease from etcd, and its readings and changes of the map under that.

etcd counts a lease's time from when it gets a renewal. The node counts from when it sent that, and
stops a fifth of the lease sooner still, so it has stopped before anybody sees it dead.

An id ends with its lease, unless its failsafe record is still there. Then it gets a new lease.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from hotset.cluster.membership.etcd import Etcd, EtcdError, EtcdRefusal, LeaseLost
from hotset.cluster.membership.keys import Keys
from hotset.cluster.membership.outages import Outage
from hotset.cluster.membership.schema import Member, pack_map, pack_member
from hotset.cluster.membership.view import Changes, View
from hotset.errors import DataError

log = logging.getLogger("hotset.cluster")

RENEWALS_PER_LEASE = 5
_SAFE_SHARE = 0.8
_RETRY_SECONDS = 0.2
NS_PER_SECOND = 10**9


class Listeners(NamedTuple):
    on_view: Callable[[View], None]
    on_renewal: Callable[[int], None]  # with the time until which it is valid, in nanoseconds
    failsafe_record: Callable[[], tuple[bytes, str] | None]  # with its lease, if there is one


def safe_until(sent_at: int, seconds: float) -> int:
    """How long to rely on a lease or a promise that was asked for at this time, in nanoseconds."""
    return sent_at + int(seconds * _SAFE_SHARE * NS_PER_SECOND)


async def renew_surely(etcd: Etcd, lease: str, key: str) -> int:
    """Renew a lease that has this key. Return when that was asked for, in nanoseconds."""
    sent_at = time.monotonic_ns()
    await etcd.renew(lease)
    # A leader that has been cut off may still renew a lease, but it cannot answer this.
    if not await etcd.exists(key):
        raise LeaseLost
    return sent_at


class Membership:
    def __init__(self, etcd: Etcd, name: str, member: Member, listeners: Listeners) -> None:
        self._etcd, self._listeners = etcd, listeners
        self.member = member
        self.keys = Keys(name)
        self._own_key = self.keys.node(member.id)
        self._lease, self._seconds = "", 0
        self._view, self._is_over = View(), False
        self._reading, self._read_at = asyncio.Lock(), 0.0
        self._has_changed = asyncio.Event()
        self._failure: EtcdError | None = None
        self._obstacle, self._stuck_until = "", 0.0
        self._outage, self._renewed_at = Outage("cannot renew the lease"), 0
        self._has_gone_back = False
        self._reinstated_at = float("-inf")

    @property
    def is_just_back(self) -> bool:
        """Leases often end together, and the others may yet come back for what they have."""
        return time.monotonic() < self._reinstated_at + self._seconds / 2

    async def join(self, seconds: int) -> None:
        sent_at = time.monotonic_ns()
        self._lease, self._seconds = await self._etcd.grant(seconds)
        try:
            await self._etcd.put(self._own_key, pack_member(self.member), self._lease)
        except LeaseLost:
            raise EtcdError("the lease has ended") from None
        self._note_renewal(sent_at)
        await self.refresh()

    async def announce(self) -> None:
        """This also makes any earlier `commit` fail that etcd has yet to see.

        It never brings back a key that has gone, since this node may have been expelled.
        """
        values = {self._own_key: (pack_member(self.member), self._lease)}
        with suppress(LeaseLost):
            if await self._etcd.put_while(values, live=self._own_key):
                return
        raise EtcdError("the lease has ended")  # `keep` finds out whether there will be another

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
        outage = self._outage
        while True:
            await asyncio.sleep(
                _RETRY_SECONDS if outage.is_on else self._seconds / RENEWALS_PER_LEASE
            )
            try:
                await self._renew()
                if outage.is_on:
                    log.info("etcd answers again")
                outage.end()
            except EtcdError as error:
                outage.note(error)
            if self._has_gone_back:
                raise LeaseLost

    @property
    def seconds(self) -> int:
        """The lease's length, which etcd may have made longer than was asked."""
        return self._seconds

    @property
    def reaches_etcd(self) -> bool:
        """False once a renewal has failed, or is overdue by a whole interval."""
        overdue_ns = 2 * self._seconds * NS_PER_SECOND // RENEWALS_PER_LEASE
        return not self._outage.is_on and time.monotonic_ns() < self._renewed_at + overdue_ns

    async def watch(self) -> None:
        while True:
            async for _ in self._etcd.changes(self.keys.prefix):
                self._has_changed.set()
            await asyncio.sleep(_RETRY_SECONDS)

    async def poll(self) -> None:
        """Read once for each burst of changes, and also often, since a watch can silently stop."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._seconds / RENEWALS_PER_LEASE):
                    await self._has_changed.wait()
            self._has_changed.clear()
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
                if view.epoch < self._view.epoch or self._has_gone_back:
                    self._failure = self._note_going_back()
                    raise self._failure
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
                    self.keys.map,
                    pack_map(assignments),
                    self.keys.prefix,
                    view.revision,
                    self._own_key,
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

    def _note_going_back(self) -> EtcdError:
        """Others may know a later map than etcd does, so this id must end."""
        self._has_gone_back = True
        return EtcdError("etcd has an older map than before, as if it was restored from a backup")

    async def _resolve_doubt(self) -> None:
        while True:
            with suppress(EtcdError):
                await self.announce()
                return await self.refresh()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _renew(self) -> None:
        try:
            sent_at = await renew_surely(self._etcd, self._lease, self._own_key)
        except LeaseLost:
            sent_at = await self._reinstate()
        if not self.reaches_etcd:  # it may have been restored from a backup meanwhile
            await self._refresh_even_if_stuck()
        if not self._has_gone_back:
            self._note_renewal(sent_at)

    async def _refresh_even_if_stuck(self) -> None:
        try:
            await self.refresh()
        except EtcdError:
            if not self.is_stuck:
                raise

    async def _reinstate(self) -> int:
        """Go on under a new lease, if the failsafe record has kept this node a member."""
        if not (record := self._listeners.failsafe_record()):
            raise LeaseLost
        # Or a late put could still tie the key to the old lease, and it would go with that.
        await self._etcd.revoke(self._lease)
        sent_at = time.monotonic_ns()
        self._lease, _ = await self._etcd.grant(self._seconds)
        record_key = self.keys.failsafe(self.member.id)
        values = {self._own_key: (pack_member(self.member), self._lease), record_key: record}
        self._reinstated_at = time.monotonic()  # first, since the view may change before the reply
        if not await self._etcd.put_while(values, live=record_key):
            raise LeaseLost
        log.info("the lease had ended, but this node was still a member, and has a new one")
        return sent_at

    def _note_renewal(self, sent_at: int) -> None:
        self._renewed_at = sent_at
        self._listeners.on_renewal(safe_until(sent_at, self._seconds))

    async def read(self) -> View:
        return self.keys.view_of(await self._etcd.read(self.keys.prefix))
