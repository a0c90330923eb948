"""A node's life under one lease, from joining until the lease is lost or given up."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from hotset.cluster.copies import Copies
from hotset.cluster.documents import Member
from hotset.cluster.etcd import Etcd, EtcdError
from hotset.cluster.link import Dialer, Links
from hotset.cluster.membership import Listeners, Membership
from hotset.cluster.ownership import Ownership
from hotset.cluster.replication import Server
from hotset.cluster.source import Source
from hotset.cluster.steward import Steward
from hotset.cluster.view import Legacy, View
from hotset.commands.peers import Address
from hotset.engine.database import Database


class Terms(NamedTuple):
    name: str  # of the cluster
    address: Address
    replicas: int
    lease_seconds: int


class Parts(NamedTuple):
    """What outlasts a tenure."""

    server: Server
    source: Source
    ownership: Ownership
    etcd: Etcd
    dialer: Dialer
    links: Links


class Tenure:
    def __init__(self, parts: Parts, terms: Terms, legacy: Legacy, *, is_draining: bool) -> None:
        self._parts, self._terms = parts, terms
        server, source, ownership, etcd, dialer, links = parts
        member = Member("unnamed", *terms.address, terms.replicas, is_draining)
        listeners = Listeners(self._adopt, ownership.extend)
        self.membership = Membership(etcd, terms.name, member, listeners)
        ownership.id = self.membership.member.id
        own = Address(ownership.id, terms.address.port)
        self._copies = Copies(Database(server.store), dialer, own, legacy)
        patience = 2 * terms.lease_seconds
        self.steward = Steward(server, source, ownership, self.membership, links, patience, legacy)

    async def begin(self) -> None:
        await self.membership.join(self._terms.lease_seconds)

    async def run(self) -> None:
        """Until any of its tasks fails, and then it raises what that did."""
        membership = self.membership
        works = membership.keep, membership.watch, membership.poll, self.steward.run
        try:
            async with asyncio.TaskGroup() as tasks:
                for work in *works, self._copies.purge:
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
        server, source, ownership, *_ = self._parts
        self.membership.go_deaf()
        ownership.extend(0)
        self._adopt(View())
        ownership.pause(frozenset())
        ownership.unsure_until.clear()
        source.reset()
        await server.pass_requests()
        await self.membership.leave()

    def _adopt(self, view: View) -> None:
        self._copies.adopt(view)
        self._parts.ownership.adopt(view)
        self.steward.note_lists()
