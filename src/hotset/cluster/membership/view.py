"""The cluster as etcd had it at one revision, and what each node should do about that.

A node changes only what is its own: it takes over groups whose owner is dead, hands over those
that belong elsewhere, and lists the copies of those that it keeps.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

from hotset.cluster.membership.placement import place
from hotset.cluster.membership.schema import Assignment, FailsafeRecord, Member
from hotset.commands.services.peers import Address
from hotset.engine.hash_slots import GROUPS, SLOTS_PER_GROUP

Changes = dict[int, Assignment]  # by group
HasCopy = Callable[[str, int], bool]  # whether a node has a whole copy of a group


class StoredRecord(NamedTuple):
    record: FailsafeRecord
    revision: int  # at which it was last put
    created: int  # the revision that its node counts as joining at, once it has lapsed


@dataclass(frozen=True)
class View:
    revision: int = 0  # of the last put
    epoch: int = 0  # the revision at which the map last changed
    members: Mapping[str, Member] = field(default_factory=dict)  # the oldest first
    assignments: Sequence[Assignment] = (Assignment(),) * GROUPS
    joined_at: Mapping[str, int] = field(default_factory=dict)  # each is a member since then
    failsafes: Mapping[str, StoredRecord] = field(default_factory=dict)
    lapsed: frozenset[str] = frozenset()  # the members that have only a failsafe record

    @property
    def replicas(self) -> int:
        return max((member.replicas for member in self.members.values()), default=0)

    @cached_property
    def targets(self) -> list[tuple[str, ...]]:
        """Where each group belongs. A node that starts again replaces its earlier id."""
        latest = {str(member.address): member for member in self.members.values()}
        ids = {name: member.id for name, member in latest.items() if not member.is_draining}
        return [
            tuple(map(ids.__getitem__, names)) for names in _place(frozenset(ids), self.replicas)
        ]

    @cached_property
    def is_settled(self) -> bool:
        pairs = zip(self.assignments, self.targets, strict=True)
        return all((owner, *copies) == target for (owner, copies), target in pairs)

    @cached_property
    def ranges(self) -> list[tuple[int, int, str, Address]]:
        ranges, end = [], 0
        for owner, run in groupby(assignment.owner for assignment in self.assignments):
            start, end = end, end + len(list(run)) * SLOTS_PER_GROUP
            if owner in self.members:
                ranges.append((start, end - 1, owner, self.members[owner].address))
        return ranges

    def owner_of(self, group: int) -> Member | None:
        return self.members.get(self.assignments[group].owner)

    def owned_by(self, node: str) -> frozenset[int]:
        return frozenset(group for group, _ in self._assignments_of(node))

    def is_needed(self, node: str) -> bool:
        """Whether it still has something that another node can take."""
        has_some = any(node == owner or node in copies for owner, copies in self.assignments)
        return has_some and bool(self.targets[0])

    def held_by(self, node: str) -> frozenset[int]:
        """The groups whose keys it has, or is to get."""
        return frozenset(
            group
            for group, (owner, copies) in enumerate(self.assignments)
            if node == owner or node in copies or node in self.targets[group]
        )

    def followed_by(self, node: str) -> dict[str, frozenset[int]]:
        """The groups that it should copy, by their owner."""
        groups = defaultdict(list)
        for group in self.held_by(node):
            if (owner := self.owner_of(group)) and owner.id != node:
                groups[owner.id].append(group)
        return {owner: frozenset(some) for owner, some in groups.items()}

    def takeovers(self, node: str, kept: frozenset[int]) -> Changes:
        """`kept` is what is left to it of its own groups under an earlier id."""
        takeovers = {}
        for group, (owner, copies) in enumerate(self.assignments):
            if owner not in self.members:
                alive = self.alive(copies)
                if group in kept:
                    takeovers[group] = Assignment(node, alive)
                elif (alive or self.targets[group])[:1] == (node,):
                    takeovers[group] = Assignment(node, alive[1:])
        return takeovers

    def successors(self, node: str, has_copy: HasCopy) -> dict[int, str]:
        """Its groups that belong to another node, which is ready for them."""
        return {
            group: successor
            for group, _ in self._assignments_of(node)
            for successor in self.targets[group][:1]
            if successor != node and has_copy(successor, group)
        }

    def relistings(self, node: str, has_copy: HasCopy, is_heard: Callable[[str], bool]) -> Changes:
        """A copy that does not belong stays listed until all that do belong are whole."""
        changes = {}
        for group, assignment in self._assignments_of(node):
            wanted = tuple(each for each in self.targets[group] if each != node)
            kept = tuple(filter(is_heard, self.alive(assignment.copies)))
            added = tuple(each for each in wanted if each not in kept and has_copy(each, group))
            is_complete = self.targets[group][:1] == (node,) and set(wanted) <= {*kept, *added}
            if (copies := wanted if is_complete else kept + added) != assignment.copies:
                changes[group] = Assignment(node, copies)
        return changes

    def alive(self, nodes: Sequence[str]) -> tuple[str, ...]:
        return tuple(node for node in nodes if node in self.members)

    def _assignments_of(self, node: str) -> Iterator[tuple[int, Assignment]]:
        return (each for each in enumerate(self.assignments) if each[1].owner == node)


class FormerSlots(NamedTuple):
    """What a node owned when its lease ended. Its keys are the latest until another owns them."""

    id: str = ""
    groups: frozenset[int] = frozenset()

    def left_in(self, view: View) -> frozenset[int]:
        return frozenset(group for group in self.groups if view.assignments[group].owner == self.id)


_place = lru_cache(maxsize=1)(place)
