"""Expels members whose lease has ended, once they cannot be serving under the failsafe either.

A lapsed node serves only while all of its peers, the members that it has seen, keep promising not
to expel it. So this node may expel it if its own promises to it have run out, and it

- is one of those peers, or
- found one of those peers' processes gone at least a lease ago, or
- finds the lapsed node's own process gone.

A node that is merely silent may be serving beyond a partition, so silence is no ground.
"""

import asyncio
import logging
import time
from contextlib import closing, suppress
from typing import NamedTuple

from hotset.cluster.membership.etcd import EtcdError
from hotset.cluster.membership.lease import Membership
from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.schema import FailsafeRecord, Member
from hotset.cluster.membership.view import View
from hotset.commands.dispatch.results import CommandError

log = logging.getLogger("hotset.cluster")

_RETRY_SECONDS, _IDLE_SECONDS = 0.1, 1


class _Gone(NamedTuple):
    joined_at: int  # a revision
    found_at: float


class Expeller:
    def __init__(self, parts: Parts, membership: Membership) -> None:
        self._parts, self._membership, self._id = parts, membership, membership.member.id
        self._gone: dict[str, _Gone] = {}  # members whose process has ended, by id
        self._warns_at: float | None = None

    async def run(self) -> None:
        ownership = self._parts.ownership
        while True:
            view = ownership.view
            if view.lapsed and self._id in view.members.keys() - view.lapsed:
                with suppress(EtcdError):
                    await self._step(view)
            else:
                self._warns_at = None
            if view is ownership.view:
                await ownership.changed.wait(_RETRY_SECONDS if view.lapsed else _IDLE_SECONDS)

    async def _step(self, view: View) -> None:
        if not self._membership.reaches_etcd or self._membership.is_just_back:
            return
        records = [view.failsafes[node].record for node in view.lapsed]
        for record in records:
            if self._has_ground(view, record):
                await self._expel(view, record)
        if doubtful := [record for record in records if not self._has_ground(view, record)]:
            await asyncio.gather(*(self._probe(view, record) for record in doubtful))
            self._warn(doubtful)

    def _has_ground(self, view: View, record: FailsafeRecord) -> bool:
        if view.joined_at[self._id] <= record.seen_revision or record.id in self._gone:
            return True
        a_lease_ago = time.monotonic() - record.lease_seconds
        return any(
            gone.joined_at <= record.seen_revision and gone.found_at < a_lease_ago
            for gone in self._gone.values()
        )

    async def _expel(self, view: View, record: FailsafeRecord) -> None:
        """It gets no new promise until a later view shows it back, and then this would fail."""
        keys, revision = self._membership.keys, view.failsafes[record.id].revision
        if self._parts.promises.protect(record.id):
            return
        etcd = self._parts.etcd
        if await etcd.delete_if(keys.failsafe(record.id), revision, keys.node(record.id)):
            log.info("expelled the node at %s, whose lease had ended", record.address)
        await self._membership.refresh()

    async def _probe(self, view: View, member: Member) -> None:
        try:
            with closing(await self._parts.dialer.open(member.address)) as link:
                is_gone = await link.call("CLUSTER", "MYID") != member.id.encode()
        except (OSError, CommandError) as error:
            is_gone = isinstance(error, ConnectionRefusedError)
        if is_gone:
            self._gone[member.id] = _Gone(view.joined_at[member.id], time.monotonic())

    def _warn(self, doubtful: list[FailsafeRecord]) -> None:
        """Once, and only after any ground would have come."""
        if self._warns_at is None:
            self._warns_at = time.monotonic() + 2 * max(each.lease_seconds for each in doubtful)
        elif time.monotonic() > self._warns_at:
            self._warns_at = float("inf")
            log.warning(
                "%s may be serving without etcd, so no slot is taken over from there. If they are "
                "gone for good, run: etcdctl del --prefix %s",
                ", ".join(sorted(str(each.address) for each in doubtful)),
                self._membership.keys.failsafes,
            )
