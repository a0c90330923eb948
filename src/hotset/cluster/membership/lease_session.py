"""A node's life under one id, from joining until it leaves or is a member no more."""

import asyncio
import secrets
from contextlib import suppress

from msgspec.structs import replace

from hotset.cluster.membership.copies import Copies
from hotset.cluster.membership.etcd import EtcdError
from hotset.cluster.membership.expulsion import Expeller
from hotset.cluster.membership.failsafe import Failsafe
from hotset.cluster.membership.lease import Listeners, Membership
from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.rebalancer import Rebalancer
from hotset.cluster.membership.schema import Member
from hotset.cluster.membership.view import FormerSlots, View
from hotset.engine.store.database import Database
from hotset.replication.replica import Identity


class LeaseSession:
    def __init__(self, parts: Parts, former: FormerSlots, *, is_draining: bool) -> None:
        self._parts = parts
        settings, ownership = parts.settings, parts.ownership
        ownership.id = secrets.token_hex(20)
        has_failsafe = settings.failsafe_seconds > 0
        member = Member(
            ownership.id, *settings.address, settings.replicas, is_draining, has_failsafe
        )
        listeners = Listeners(
            on_view=self._adopt,
            on_renewal=lambda until_ns: self.failsafe.note_renewal(until_ns),
            failsafe_record=lambda: self.failsafe.packed_record(),
        )
        self.membership = Membership(parts.etcd, settings.name, member, listeners)
        self.failsafe: Failsafe = Failsafe(parts, self.membership)
        own = Identity(ownership.id, settings.address.port)
        self._copies = Copies(Database(parts.store), parts.dialer, own, former)
        self.rebalancer = Rebalancer(parts, self.membership, former)

    async def begin(self) -> None:
        await self.membership.join(self._parts.settings.lease_seconds)
        with suppress(EtcdError):
            await self.failsafe.update_record()

    async def run(self) -> None:
        """Until any of its tasks fails, and then it raises what that did."""
        membership, failsafe, rebalancer = self.membership, self.failsafe, self.rebalancer
        works = [membership.keep, membership.watch, membership.poll]
        works += failsafe.keep_record, failsafe.gather_promises
        works += Expeller(self._parts, membership).run, rebalancer.run
        works += rebalancer.reachability.run, self._copies.purge
        try:
            async with asyncio.TaskGroup() as tasks:
                for work in works:
                    tasks.create_task(work())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def drain(self) -> None:
        self.membership.member = replace(self.membership.member, is_draining=True)
        await self.membership.announce()
        with suppress(EtcdError):
            await self.membership.refresh()

    async def end(self) -> None:
        """Stop serving and following, and only then let the others know."""
        ownership = self._parts.ownership
        self.membership.ignore_changes()
        ownership.extend(0)
        self._adopt(View())
        ownership.pause(frozenset())
        ownership.unsure_until.clear()
        self._parts.primary.reset()
        await self._parts.connections.wait_for_running_requests()
        await self.failsafe.leave()
        await self.membership.leave()

    def _adopt(self, view: View) -> None:
        self._copies.adopt(view)
        self._parts.ownership.adopt(view)
        self.rebalancer.note_assignments()
