"""Makes a node's changes to the map, each only once it is safe.

Two rules hold throughout. A group is served by its old owner or by its new one, never by both. And
a write that WAIT has confirmed is on whichever copy would take over.
"""

import asyncio
import logging
import time
from contextlib import suppress

from hotset.cluster.copies import delete_keys
from hotset.cluster.membership.acks import CATCH_UP_SECONDS, Acks
from hotset.cluster.membership.lease import Membership
from hotset.cluster.membership.reachability import Reachability
from hotset.cluster.membership.schema import Assignment
from hotset.cluster.membership.view import Changes, FormerSlots, View
from hotset.cluster.parts import Parts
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
        self._modest_until = time.monotonic() + self._lease_seconds / 2 if former.id else 0

    async def run(self) -> None:
        ownership = self._ownership
        while True:
            view = ownership.view
            if ownership.has_lease and self._id in view.members and not self._membership.is_stuck:
                await self._step(view)
            if view is ownership.view:
                await ownership.changed.wait(
                    _SETTLED_SECONDS if view.is_settled else _UNSETTLED_SECONDS
                )

    def note_assignments(self) -> None:
        view = self._ownership.view
        own = [(group, view.assignments[group]) for group in self._ownership.owned]
        self.acks.answer_for(view, [*own, *self._proposed.items()])

    async def _step(self, view: View) -> None:
        known = self.acks
        known.take_roll()
        if claims := view.claims(self._id, self._former.left_in(view)):
            await self._claim(view, claims)
        elif heirs := view.heirs(self._id, self._could_serve):
            await self._hand_over(view, heirs)
        if view is self._ownership.view and (
            changes := view.relistings(self._id, self._could_serve, known.is_heard)
        ):
            await self._relist(view, changes)

    def _could_serve(self, node: str, group: int) -> bool:
        return node in self.reachability.reached and self.acks.has_copy(node, group)

    async def _claim(self, view: View, claims: Changes) -> None:
        # Whatever it has of these is partial or stale, and may hold keys that were deleted.
        unlisted = {group for group in claims if self._id not in view.assignments[group].copies}
        unlisted -= self._former.left_in(view)
        if time.monotonic() < self._modest_until:
            claims, unlisted = {group: claims[group] for group in claims.keys() - unlisted}, set()
        if unlisted:
            await self._discard(view, unlisted)
        if claims and view is self._ownership.view:
            await self._membership.commit(view, claims)
            if claims.keys() <= self._ownership.owned:
                slots, empty = (len(groups) * SLOTS_PER_GROUP for groups in (claims, unlisted))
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
        confirmed = await self.acks.catch_up({g: new.copies for g, new in changes.items()})
        if safe := {
            group: assignment
            for group, assignment in changes.items()
            if all(group in confirmed[node] for node in assignment.copies)
        }:
            await self._membership.commit(view, safe)
        self._proposed = {}
        self.note_assignments()

    async def _hand_over(self, view: View, heirs: dict[int, str]) -> None:
        """If it fails, the map may yet change. So the pause stays, until the session has ended."""
        ownership = self._ownership
        confirmed = await self.acks.catch_up({g: [heir] for g, heir in heirs.items()})
        holders = {
            group: [heir, *(n for n in view.alive(view.assignments[group].copies) if n != heir)]
            for group, heir in heirs.items()
            if group in confirmed[heir]
        }
        if not holders or view is not ownership.view:
            return
        ownership.pause(frozenset(holders))
        await self._connections.wait_for_running_requests()
        confirmed = await self.acks.catch_up(
            {g: [n for n in nodes if g in confirmed[n]] for g, nodes in holders.items()}
        )
        changes = {}
        for group, (heir, *others) in holders.items():
            if group in confirmed[heir]:
                copies = self._id, *(node for node in others if group in confirmed[node])
                changes[group] = Assignment(heir, copies[: view.replicas])
        if changes:
            await self._membership.commit(view, changes)
        if given := changes.keys() - ownership.owned:
            log.info("handed over %d slots", len(given) * SLOTS_PER_GROUP)
            await asyncio.gather(*(self._inform(view, h) for h in {heirs[g] for g in given}))
        ownership.pause(frozenset())

    async def _inform(self, view: View, heir: str) -> None:
        """Before clients are sent there. ASK would do that too, but fails in some that get it."""
        try:
            async with asyncio.timeout(CATCH_UP_SECONDS):
                await (await self._links.to(view.members[heir].address)).call("ASKING")
        except (OSError, CommandError):
            self._ownership.unsure_until[heir] = time.monotonic() + self._lease_seconds
