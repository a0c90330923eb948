"""What an owner knows of its slots' copies: who has acked which writes, and who has gone silent."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile

from hotset.cluster.membership.schema import Assignment
from hotset.cluster.membership.view import View
from hotset.replication.primary import Primary
from hotset.replication.stream import Stream

Acked = defaultdict[str, frozenset[int]]  # the groups that each node has

CATCH_UP_SECONDS = 1  # so also the longest that a handover's requests wait for a successor


class Acks:
    """`patience` is how long a copy may be silent before it is too stale to take over."""

    def __init__(self, primary: Primary, patience: float) -> None:
        self._primary, self._patience = primary, patience
        self._lists: dict[tuple[str, ...], set[int]] = {}  # each list of copies, with its groups
        self._streams: dict[str, Stream] = {}
        self._heard_at: dict[str, float] = {}

    def count_under(self, view: View, assignments: Iterable[tuple[int, Assignment]]) -> None:
        """Have WAIT count under each of these, which may give a group more than one."""
        lists = defaultdict(set)
        for group, assignment in assignments:
            lists[view.alive(assignment.copies)].add(group)
        self._lists = lists
        self._primary.heard.send()

    def count_copies(self, offset: int) -> int | None:
        """A copy counts only if all that would take over before it have the writes too."""
        acked = self._up_to(offset)
        counts = (
            len(list(takewhile(bool, (groups <= acked[node] for node in copies))))
            for copies, groups in self._lists.items()
        )
        return min(counts, default=None)

    async def catch_up(self, nodes_by_group: Mapping[int, Sequence[str]]) -> Acked:
        """Wait a little for the nodes to have all writes so far, and say what each does have."""
        offset, needs = self._primary.feed.pull(), defaultdict(set)
        for group, nodes in nodes_by_group.items():
            for node in nodes:
                needs[node].add(group)

        def are_met() -> bool:
            acked = self._up_to(offset)
            return all(groups <= acked[node] for node, groups in needs.items())

        await self._primary.heard.wait_until(are_met, CATCH_UP_SECONDS)
        return self._up_to(offset)

    def refresh(self) -> None:
        """For `is_heard` and `has_copy`."""
        now, self._streams = time.monotonic(), {s.name: s for s in self._primary.streams()}
        listed = {node for copies in self._lists for node in copies}
        self._heard_at = {node: self._heard_at.get(node, now) for node in listed}
        for node in listed & self._streams.keys():
            self._heard_at[node] = max(self._heard_at[node], self._streams[node].heard_at)

    def is_heard(self, node: str) -> bool:
        return time.monotonic() - self._heard_at[node] < self._patience

    def has_copy(self, node: str, group: int) -> bool:
        stream = self._streams.get(node)
        if not stream or time.monotonic() - stream.heard_at > self._patience / 2:
            return False
        return group in stream.whole and not stream.is_broken

    def _up_to(self, offset: int) -> Acked:
        streams = self._primary.streams()
        return defaultdict(frozenset, {s.name: s.whole for s in streams if s.has_acked(offset)})
