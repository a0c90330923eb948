"""The failsafe: serve without etcd, while no node reaches it and all nodes reach each other.

A node keeps a second key in etcd, its failsafe record, under a long lease. While that is there, the
node is a member and keeps its slots, even if its own lease has ended. Only expulsion.py deletes it.

A node that does not reach etcd asks every other member to promise not to expel it for one lease. If
all do, it serves for a little less than that. Whoever expels a node is either among those that it
must ask, or knows that one of those can answer no more. So an expelled node has stopped serving.
A request names the id that is to answer it, so no other process at that address can promise.

It would break if a node left a member out of a round, asked under a view that may lack members
which have since given up on it, promised to a node that it is expelling, or served on promises
after its record had gone. docs/internals/replication-and-cluster.md has the whole argument.
"""

import asyncio
import logging
import time
from contextlib import closing, suppress

from msgspec.structs import asdict

from hotset.cluster.membership.etcd import EtcdError, LeaseLost
from hotset.cluster.membership.id_lock import IdLock
from hotset.cluster.membership.lease import (
    NS_PER_SECOND,
    RENEWALS_PER_LEASE,
    Membership,
    renew_surely,
    safe_until,
)
from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.schema import FailsafeRecord, Member, pack_member
from hotset.cluster.membership.view import View
from hotset.commands.dispatch.results import CommandError
from hotset.replication.link import Links, explain

log = logging.getLogger("hotset.cluster")

_RETRY_SECONDS = 0.1
_RENEWALS_PER_LONG_LEASE = 20  # so that an outage finds nearly all of it left


class Failsafe:
    """It alone tells the node how long it may serve, by its lease or by promises."""

    def __init__(self, parts: Parts, membership: Membership) -> None:
        self._parts, self._ownership, self._membership = parts, parts.ownership, membership
        self._id = membership.member.id
        self._key = membership.keys.failsafe(self._id)
        self._lock = IdLock(self._id)
        self._long_lease, self._long_seconds = "", 0
        self._record: FailsafeRecord | None = None  # once etcd surely has it
        self._given_up_leases: list[str] = []  # until etcd has surely revoked them
        # Times in nanoseconds.
        self._long_renewed_at = self._leased_until = self._promised_until = self._forgone_at = 0

    @property
    def is_frozen(self) -> bool:
        """Whether the node is serving on promises."""
        return not self._membership.reaches_etcd and time.monotonic_ns() < self._promised_until

    def note_renewal(self, until_ns: int) -> None:
        self._leased_until = until_ns
        self._extend()

    def packed_record(self) -> tuple[bytes, str] | None:
        """With its lease."""
        return (pack_member(self._record), self._long_lease) if self._record else None

    async def leave(self) -> None:
        """Once the node has stopped serving and promising."""
        self._leased_until = 0
        self._lock.release()
        with suppress(EtcdError):
            await self._give_up_record()

    def _extend(self) -> None:
        self._ownership.extend(max(self._leased_until, self._promised_until))

    # The record

    async def keep_record(self) -> None:
        while True:
            with suppress(EtcdError):
                if self._membership.reaches_etcd:
                    await self.update_record()
            await self._ownership.changed.wait(self._membership.seconds / RENEWALS_PER_LEASE)

    async def update_record(self) -> None:
        """Have one only while every member has the failsafe, since others would never delete it."""
        view = self._ownership.view
        if self._id not in view.members or self._id in view.lapsed:
            return
        if not all(member.has_failsafe for member in view.members.values()):
            await self._give_up_record()
            return
        try:
            await self._put_record(view)
            due_ns = self._long_seconds * NS_PER_SECOND // _RENEWALS_PER_LONG_LEASE
            is_due = time.monotonic_ns() > self._long_renewed_at + due_ns
            if self._record and (is_due or self._id not in view.failsafes):
                etcd = self._parts.etcd
                self._long_renewed_at = await renew_surely(etcd, self._long_lease, self._key)
        except LeaseLost:
            await self._give_up_record()

    async def _put_record(self, view: View) -> None:
        membership, etcd = self._membership, self._parts.etcd
        seen = max([*view.joined_at.values(), *(each.created for each in view.failsafes.values())])
        record = FailsafeRecord(
            **asdict(membership.member),
            lease_seconds=membership.seconds,
            seen_revision=seen,
            lock_scope=self._lock.scope,
        )
        if record == self._record:
            return
        self._forgo_promises()  # since a member that they do not include may now become a peer
        if not self._long_lease:
            self._long_renewed_at = time.monotonic_ns()
            seconds = self._parts.settings.failsafe_seconds
            self._long_lease, self._long_seconds = await etcd.grant(seconds)
        values = {self._key: (pack_member(record), self._long_lease)}
        if await etcd.put_while(values, live=membership.keys.node(self._id)):
            self._record = record

    async def _give_up_record(self) -> None:
        """By ending its lease. A delete that arrived late could remove the next record."""
        if self._long_lease:
            self._forgo_promises()
            self._given_up_leases.append(self._long_lease)
            self._record, self._long_lease = None, ""
        while self._given_up_leases:
            await self._parts.etcd.revoke(self._given_up_leases[-1])
            self._given_up_leases.pop()

    def _forgo_promises(self) -> None:
        """Those of a round that is under way too."""
        self._promised_until, self._forgone_at = 0, time.monotonic_ns()
        self._extend()

    # Promises

    def promise(self, own_id: str, asker: str, epoch: int) -> None:
        """Promise not to expel the asker for one of its leases, or raise CommandError."""
        view = self._ownership.view
        if own_id != self._id or self._id not in view.members:
            raise CommandError("ERR another node answers there, or it has started again")
        if self._membership.reaches_etcd:
            raise CommandError("ERR it reaches etcd")
        if epoch != view.epoch:
            raise CommandError("ERR it has another slot map")
        if asker not in view.failsafes or asker in view.lapsed:
            raise CommandError("ERR it does not count this node as a member with a failsafe")
        self._parts.promises.give(asker, view.failsafes[asker].record.lease_seconds)

    async def gather_promises(self) -> None:
        """Whenever etcd is out of reach."""
        membership, logged = self._membership, None
        # Links of its own, so that no request queues behind a client's.
        with closing(Links(self._parts.dialer)) as links:
            while True:
                await asyncio.sleep(_RETRY_SECONDS)
                if membership.reaches_etcd:
                    logged = None
                elif obstacle := await self._ask_all(links):
                    if obstacle != logged and not self._ownership.has_lease:
                        log.warning("nothing is served without etcd, since %s", logged := obstacle)
                else:
                    if logged != "":
                        log.warning("serving without etcd, since all nodes agree to freeze the map")
                    logged = ""
                    await asyncio.sleep(membership.seconds / RENEWALS_PER_LEASE - _RETRY_SECONDS)

    async def _ask_all(self, links: Links) -> str | None:
        """One round. Return what stood in its way, if anything."""
        view, record, asked_at = self._ownership.view, self._record, time.monotonic_ns()
        if not record:
            return "not every node has the failsafe"
        if self._id not in view.members or self._id in view.lapsed:
            return "this node's lease has ended"
        if asked_at > (limit := safe_until(self._long_renewed_at, self._long_seconds)):
            return "the outage has outlasted --cluster-failsafe"
        others = [member for member in view.members.values() if member.id != self._id]
        refusals = await asyncio.gather(*(self._ask(links, each, view.epoch) for each in others))
        if refusal := next(filter(None, refusals), None):
            return refusal
        if asked_at > self._forgone_at:
            self._promised_until = min(safe_until(asked_at, record.lease_seconds), limit)
            self._extend()
        return None

    async def _ask(self, links: Links, member: Member, epoch: int) -> str | None:
        try:
            async with asyncio.timeout(2 * self._membership.seconds / RENEWALS_PER_LEASE):
                link = await links.to(member.address)
                await link.call("CLUSTER", "FREEZE", member.id, self._id, epoch)
        except TimeoutError:
            return f"{member.address} does not answer"
        except (OSError, CommandError) as error:
            return f"{member.address} does not agree: {explain(error).removeprefix('ERR ')}"
        return None
