"""Expels members whose lease has ended, once they cannot be serving under the failsafe either.

A lapsed node serves only while all of its peers, the members that it has seen, keep promising not
to expel it. So this node may expel it if its own promises to it have run out, and it

- is one of those peers, or
- found one of those peers gone at least a lease ago, or
- finds the lapsed node itself gone.

Only a released id lock shows that a node is gone. One that is silent, or whose address refuses
connections or leads to another process, may be serving beyond a partition.
"""

import logging
import time
from contextlib import suppress
from typing import NamedTuple

from hotset.cluster.membership.etcd import EtcdError
from hotset.cluster.membership.id_lock import is_released
from hotset.cluster.membership.lease import Membership
from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.schema import FailsafeRecord
from hotset.cluster.membership.view import View

log = logging.getLogger("hotset.cluster")

_RETRY_SECONDS, _IDLE_SECONDS = 0.1, 1


class _Gone(NamedTuple):
    joined_at: int  # a revision
    found_at: float


class Expeller:
    def __init__(self, parts: Parts, membership: Membership) -> None:
        self._parts, self._membership, self._id = parts, membership, membership.member.id
        self._gone: dict[str, _Gone] = {}  # members that have released their lock, by id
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
        self._find_gone(view)
        records = [view.failsafes[node].record for node in view.lapsed]
        for record in records:
            if self._has_ground(view, record) and not self._is_evidence(view, record.id):
                await self._expel(view, record)
        if doubtful := [record for record in records if not self._has_ground(view, record)]:
            self._warn(doubtful)

    def _is_peer_of(self, view: View, record: FailsafeRecord) -> bool:
        return view.joined_at[self._id] <= record.seen_revision

    def _find_gone(self, view: View) -> None:
        if all(self._is_peer_of(view, each.record) for each in view.failsafes.values()):
            self._gone.clear()
            return
        for node in view.lapsed - self._gone.keys():
            if is_released(node, view.failsafes[node].record.lock_scope):
                self._gone[node] = _Gone(view.joined_at[node], time.monotonic())

    def _has_ground(self, view: View, record: FailsafeRecord) -> bool:
        if self._is_peer_of(view, record) or record.id in self._gone:
            return True
        a_lease_ago = time.monotonic() - record.lease_seconds
        return any(
            gone.joined_at <= record.seen_revision and gone.found_at < a_lease_ago
            for gone in self._gone.values()
        )

    def _is_evidence(self, view: View, node: str) -> bool:
        """Whether its being gone is the only ground for expelling another node.

        Its record then goes last, or that ground would be lost if this process ended too.
        """
        return node in self._gone and any(
            self._gone[node].joined_at <= record.seen_revision
            for record, *_ in view.failsafes.values()
            if record.id not in self._gone and not self._is_peer_of(view, record)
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

    def _warn(self, doubtful: list[FailsafeRecord]) -> None:
        """Once, and only after any ground would have come."""
        if self._warns_at is None:
            self._warns_at = time.monotonic() + 2 * max(each.lease_seconds for each in doubtful)
        elif time.monotonic() > self._warns_at:
            self._warns_at = float("inf")
            log.warning(
                "%s may be serving without etcd, so no slot is taken over from there until their "
                "--cluster-failsafe is over. If they are gone for good, end the wait with: "
                "etcdctl del --prefix %s",
                ", ".join(sorted(str(each.address) for each in doubtful)),
                self._membership.keys.failsafes,
            )
