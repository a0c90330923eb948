"""Makes a node's changes to the map, each only once it is safe.

Two rules hold throughout. A group is served by its old owner or by its new one, never by both. And
a write that WAIT has confirmed is on whichever copy would take over.
"""

import asyncio
import logging
import time
from collections import defaultdict
from contextlib import suppress
from itertools import takewhile

from hotset.cluster.copies import delete_keys
from hotset.cluster.documents import Holding
from hotset.cluster.link import Links
from hotset.cluster.membership import Membership
from hotset.cluster.ownership import Ownership
from hotset.cluster.replication import Server
from hotset.cluster.source import Source
from hotset.cluster.stream import Stream
from hotset.cluster.view import Changes, Legacy, View
from hotset.commands.results import CommandError
from hotset.engine.database import Database
from hotset.engine.slots import SLOTS_PER_GROUP, SlotSet

log = logging.getLogger("hotset.cluster")

_UNSETTLED_SECONDS, _SETTLED_SECONDS = 0.05, 1
_CATCH_UP_SECONDS = 1  # so also the longest that a handover's requests wait for an heir


class Steward:
    """`patience` is how long a copy may be silent before it is too stale to take over."""

    def __init__(
        self,
        server: Server,
        source: Source,
        ownership: Ownership,
        membership: Membership,
        links: Links,
        patience: float,
        legacy: Legacy,
    ) -> None:
        self._server, self._source, self._links = server, source, links
        self._ownership, self._membership = ownership, membership
        self._id, self._patience = membership.member.id, patience
        self._legacy, self._began_at = legacy, time.monotonic()
        self._streams: dict[str, Stream] = {}
        self._heard_at: dict[str, float] = {}
        self._proposed: Changes = {}
        self._lists: dict[tuple[str, ...], set[int]] = {}  # each list of copies, with its groups

    async def run(self) -> None:
        while True:
            view = self._ownership.view
            await self.step()
            if view is self._ownership.view:
                pause = _SETTLED_SECONDS if view.is_settled else _UNSETTLED_SECONDS
                await self._ownership.changed.wait(pause)

    async def step(self) -> None:
        view = self._ownership.view
        if (
            not (self._ownership.has_lease and self._id in view.members)
            or self._membership.is_stuck
        ):
            return
        self._listen()
        if claims := self._claims(view):
            await self._claim(view, claims)
        elif heirs := view.heirs(self._id, self._has_copy):
            await self._hand_over(view, heirs)
        if view is self._ownership.view and (
            changes := view.relistings(self._id, self._has_copy, self._is_heard)
        ):
            await self._relist(view, changes)

    # For WAIT

    def note_lists(self) -> None:
        view, lists = self._ownership.view, defaultdict(set)
        holdings = [(group, view.holdings[group]) for group in self._ownership.owned]
        for group, holding in (*holdings, *self._proposed.items()):
            lists[view.alive(holding.copies)].add(group)
        self._lists = lists
        self._source.heard.send()

    def count_copies(self, offset: int) -> int | None:
        """A copy counts only if all that would take over before it have the writes too."""
        confirmed = self._confirmed(offset)
        return min(
            (
                len(list(takewhile(bool, (groups <= confirmed[node] for node in copies))))
                for copies, groups in self._lists.items()
            ),
            default=None,
        )

    # What the copies have

    def _confirmed(self, offset: int) -> defaultdict[str, frozenset[int]]:
        """The groups that each node has up to that offset."""
        streams = self._source.streams()
        return defaultdict(frozenset, {s.name: s.whole for s in streams if s.has_confirmed(offset)})

    async def _catch_up(self, needs: dict[str, set[int]]) -> defaultdict[str, frozenset[int]]:
        """Wait a little for the nodes to have all writes so far, and say what each does have."""
        offset = self._source.feed.pull()

        def are_met() -> bool:
            confirmed = self._confirmed(offset)
            return all(groups <= confirmed[node] for node, groups in needs.items())

        await self._source.heard.wait_until(are_met, _CATCH_UP_SECONDS)
        return self._confirmed(offset)

    def _listen(self) -> None:
        now, self._streams = time.monotonic(), {s.name: s for s in self._source.streams()}
        listed = {node for copies in self._lists for node in copies}
        self._heard_at = {node: self._heard_at.get(node, now) for node in listed}
        for node in listed & self._streams.keys():
            self._heard_at[node] = max(self._heard_at[node], self._streams[node].heard_at)

    def _is_heard(self, node: str) -> bool:
        return time.monotonic() - self._heard_at[node] < self._patience

    def _has_copy(self, node: str, group: int) -> bool:
        stream = self._streams.get(node)
        if not stream or time.monotonic() - stream.heard_at > self._patience / 2:
            return False
        return group in stream.whole and not stream.is_broken

    # Changes

    def _claims(self, view: View) -> Changes:
        claims = view.claims(self._id, self._legacy.left_in(view))
        if self._legacy.id and time.monotonic() < self._began_at + self._patience / 4:
            # Leases often end together. Let the others come back for what they still have.
            return {g: claims[g] for g in claims.keys() - self._without_copy(view, claims)}
        return claims

    def _without_copy(self, view: View, claims: Changes) -> list[int]:
        groups = claims.keys() - self._legacy.left_in(view)
        return [group for group in groups if self._id not in view.holdings[group].copies]

    async def _claim(self, view: View, claims: Changes) -> None:
        # Whatever it has of these is partial or stale, and may hold keys that were deleted.
        if unlisted := self._without_copy(view, claims):
            await self._discard(view, unlisted)
        if view is self._ownership.view:
            await self._membership.commit(view, claims)
        if claims.keys() <= self._ownership.owned:
            slots, empty = (len(groups) * SLOTS_PER_GROUP for groups in (claims, unlisted))
            log.info("took over %d slots, %d of them with no copy", slots, empty)

    async def _discard(self, view: View, groups: list[int]) -> None:
        """Nobody else writes to a group whose owner is dead, as long as the view is the latest."""

        def check() -> None:
            if view is not self._ownership.view:
                raise InterruptedError

        with suppress(InterruptedError):
            await delete_keys(Database(self._server.store), SlotSet(groups), check)

    async def _relist(self, view: View, changes: Changes) -> None:
        self._proposed = changes
        self.note_lists()
        try:
            listed = {group: holding.copies for group, holding in changes.items()}
            confirmed = await self._catch_up(_by_node(listed))
            safe = {
                group: holding
                for group, holding in changes.items()
                if all(group in confirmed[node] for node in holding.copies)
            }
            if safe:
                await self._membership.commit(view, safe)
        finally:
            self._proposed = {}
            self.note_lists()

    async def _hand_over(self, view: View, heirs: dict[int, str]) -> None:
        ownership = self._ownership
        confirmed = await self._catch_up(_by_node({group: (h,) for group, h in heirs.items()}))
        heirs = {group: heir for group, heir in heirs.items() if group in confirmed[heir]}
        if not heirs or view is not ownership.view:
            return
        copies = {
            group: [
                node
                for node in view.alive(view.holdings[group].copies)
                if node != heir and group in confirmed[node]
            ]
            for group, heir in heirs.items()
        }
        ownership.pause(frozenset(heirs))
        try:
            await self._server.pass_requests()
            needs = _by_node({group: (heir, *copies[group]) for group, heir in heirs.items()})
            confirmed = await self._catch_up(needs)
            changes = {
                group: Holding(heir, self._copies_after(view, group, copies[group], confirmed))
                for group, heir in heirs.items()
                if group in confirmed[heir]
            }
            if changes:
                await self._membership.commit(view, changes)
        except BaseException:
            ownership.extend(0)  # the map may yet change, so this id must never serve again
            raise
        if given := changes.keys() - ownership.owned:
            log.info("handed over %d slots", len(given) * SLOTS_PER_GROUP)
            await asyncio.gather(*(self._inform(view, h) for h in {heirs[g] for g in given}))
        ownership.pause(frozenset())

    def _copies_after(
        self, view: View, group: int, others: list[str], confirmed: dict[str, frozenset[int]]
    ) -> tuple[str, ...]:
        """The old owner is the first."""
        return (self._id, *(node for node in others if group in confirmed[node]))[: view.replicas]

    async def _inform(self, view: View, heir: str) -> None:
        """Before clients are sent there. ASK would do that too, but fails in some that get it."""
        try:
            async with asyncio.timeout(_CATCH_UP_SECONDS):
                await (await self._links.to(view.members[heir].address)).call("ASKING")
        except (OSError, CommandError):
            self._ownership.unsure_until[heir] = time.monotonic() + self._patience


def _by_node(nodes_by_group: dict[int, tuple[str, ...]]) -> dict[str, set[int]]:
    groups = defaultdict(set)
    for group, nodes in nodes_by_group.items():
        for node in nodes:
            groups[node].add(group)
    return groups
