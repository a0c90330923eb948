"""Makes a node's changes to the map, each only once it is safe.

Two rules hold throughout. A group is served by its old owner or by its new one, never by both. And
a write that WAIT has counted is on whichever copy would take over. There are three changes:

- Take over a group whose owner is a member no more, if this node is its first live copy.
- List a copy, once it has acked all writes so far. Until etcd has decided, WAIT counts under both
  the old list and the new.
- Hand a group to the node where it belongs: pause its requests, wait for those under way, wait
  for the new owner to ack all writes, and only then change the map.

Each is one etcd transaction, which fails if anything has changed since this node's last reading.
"""

import asyncio
import logging
import time
from contextlib import suppress

from hotset.cluster.membership.acks import CATCH_UP_SECONDS, Acks
from hotset.cluster.membership.copies import delete_keys
from hotset.cluster.membership.lease import Membership
from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.reachability import Reachability
from hotset.cluster.membership.schema import Assignment
from hotset.cluster.membership.view import Changes, FormerSlots, View
from hotset.commands.dispatch.results import CommandError
from hotset.engine.hash_slots import SLOTS_PER_GROUP, SlotSet
from hotset.engine.store.database import Database

log = logging.getLogger("hotset.cluster")

_UNSETTLED_SECONDS, _SETTLED_SECONDS = 0.05, 1


class Rebalancer:
    def __init__(self, parts: Parts, membership: Membership, former: FormerSlots) -> None:
        self._store, self._connections = parts.store, parts.connections
        self._ownership, self._links = parts.ownership, parts.links
        self._membership, self._id, self._former = membership, membership.member.id, former
        self._lease_seconds = parts.settings.lease_seconds
        self.acks = Acks(parts.primary, patience=2 * self._lease_seconds)
        self.reachability = Reachability(parts)
        self._proposed: Changes = {}
        # Leases often end together, and the others may yet come back for what they have.
        self._only_listed_until = time.monotonic() + self._lease_seconds / 2 if former.id else 0

    async def run(self) -> None:
        ownership = self._ownership
        while True:
            view = ownership.view
            # A handover that etcd cannot decide would hold its requests for the whole outage.
            can_commit = self._membership.reaches_etcd and not self._membership.is_stuck
            if ownership.has_lease and can_commit and self._id in view.members.keys() - view.lapsed:
                await self._step(view)
            if view is ownership.view:
                await ownership.changed.wait(
                    _SETTLED_SECONDS if view.is_settled else _UNSETTLED_SECONDS
                )

    def note_assignments(self) -> None:
        view = self._ownership.view
        own = [(group, view.assignments[group]) for group in self._ownership.owned]
        self.acks.count_under(view, [*own, *self._proposed.items()])

    async def _step(self, view: View) -> None:
        self.acks.refresh()
        if takeovers := view.takeovers(self._id, self._former.left_in(view)):
            await self._take_over(view, takeovers)
        elif successors := view.successors(self._id, self._could_serve):
            await self._hand_over(view, successors)
        if view is self._ownership.view and (
            changes := view.relistings(self._id, self._could_serve, self.acks.is_heard)
        ):
            await self._relist(view, changes)

    def _could_serve(self, node: str, group: int) -> bool:
        return node in self.reachability.reached and self.acks.has_copy(node, group)

    async def _take_over(self, view: View, takeovers: Changes) -> None:
        # Whatever it has of these is partial or stale, and may hold keys that were deleted.
        unlisted = {group for group in takeovers if self._id not in view.assignments[group].copies}
        unlisted -= self._former.left_in(view)
        if time.monotonic() < self._only_listed_until:
            takeovers, unlisted = (
                {group: takeovers[group] for group in takeovers.keys() - unlisted},
                set(),
            )
        if unlisted:
            await self._discard(view, unlisted)
        if takeovers and view is self._ownership.view:
            await self._membership.commit(view, takeovers)
            if takeovers.keys() <= self._ownership.owned:
                slots, empty = (len(groups) * SLOTS_PER_GROUP for groups in (takeovers, unlisted))
                log.info("took over %d slots, %d of them with no copy", slots, empty)

    async def _discard(self, view: View, groups: set[int]) -> None:
        """Nobody else writes to a group whose owner is dead, as long as the view is the latest."""

        def check() -> None:
            if view is not self._ownership.view:
                raise InterruptedError

        with suppress(InterruptedError):
            await delete_keys(Database(self._store), SlotSet(groups), check)

    async def _relist(self, view: View, changes: Changes) -> None:
        self._proposed = changes
        self.note_assignments()
        acked = await self.acks.catch_up({g: new.copies for g, new in changes.items()})
        if safe := {
            group: assignment
            for group, assignment in changes.items()
            if all(group in acked[node] for node in assignment.copies)
        }:
            await self._membership.commit(view, safe)
        self._proposed = {}
        self.note_assignments()

    async def _hand_over(self, view: View, successors: dict[int, str]) -> None:
        """If it fails, the map may yet change. So the pause stays, until the session has ended."""
        ownership = self._ownership
        acked = await self.acks.catch_up({g: [successor] for g, successor in successors.items()})
        holders = {
            group: [
                successor,
                *(n for n in view.alive(view.assignments[group].copies) if n != successor),
            ]
            for group, successor in successors.items()
            if group in acked[successor]
        }
        if not holders or view is not ownership.view:
            return
        ownership.pause(frozenset(holders))
        await self._connections.wait_for_running_requests()
        acked = await self.acks.catch_up(
            {g: [n for n in nodes if g in acked[n]] for g, nodes in holders.items()}
        )
        changes = {}
        for group, (successor, *others) in holders.items():
            if group in acked[successor]:
                copies = self._id, *(node for node in others if group in acked[node])
                changes[group] = Assignment(successor, copies[: view.replicas])
        if changes:
            await self._membership.commit(view, changes)
        if given := changes.keys() - ownership.owned:
            log.info("handed over %d slots", len(given) * SLOTS_PER_GROUP)
            await asyncio.gather(*(self._inform(view, h) for h in {successors[g] for g in given}))
        ownership.pause(frozenset())

    async def _inform(self, view: View, successor: str) -> None:
        """Before clients are sent there. ASK would do that too, but fails in some that get it."""
        try:
            async with asyncio.timeout(CATCH_UP_SECONDS):
                await (await self._links.to(view.members[successor].address)).call("ASKING")
        except (OSError, CommandError):
            self._ownership.unsure_until[successor] = time.monotonic() + self._lease_seconds
