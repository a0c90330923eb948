"""Which nodes should hold each group of slots: rendezvous hashing, with a cap on each node's share.

Every group ranks the nodes by a hash of the pair, so a node that comes or goes takes or leaves only
its own share. Chance alone would give the most loaded of 100 nodes nearly twice the mean, so a node
that is full passes on the groups that want it least. All nodes must get the same answer, so a
change here needs a new version of the slot map.
"""

import hashlib
import math
import struct
from collections.abc import Iterable
from heapq import heappop, heappush

from hotset.engine.hash_slots import GROUPS

_MOST_OVER_MEAN = 1.2  # the lower, the more groups move that need not
_SCORES = struct.Struct(f"<{GROUPS}Q")


def place(names: Iterable[str], copies: int) -> list[tuple[str, ...]]:
    """For each group its owner, and then as many holders of copies as are wanted and possible."""
    if not (nodes := sorted(names)):
        return [()] * GROUPS
    by_group = list(zip(*map(_scores, nodes), strict=True))
    rankings = [sorted(range(len(nodes)), key=row.__getitem__, reverse=True) for row in by_group]
    mean = GROUPS / len(nodes)
    cap = max(math.ceil(mean), math.floor(_MOST_OVER_MEAN * mean))
    held: list[list[tuple[int, int]]] = [[] for _ in nodes]  # heaps of a score and a group
    choice, unplaced = [0] * GROUPS, list(range(GROUPS))
    while unplaced:
        group = unplaced.pop()
        node = rankings[group][choice[group]]
        heappush(held[node], (by_group[group][node], group))
        if len(held[node]) > cap:
            _, passed_on = heappop(held[node])
            choice[passed_on] += 1
            unplaced.append(passed_on)
    for ranking, chosen in zip(rankings, choice, strict=True):
        ranking.insert(0, ranking.pop(chosen))
    return [tuple(nodes[node] for node in ranking[: 1 + copies]) for ranking in rankings]


def _scores(name: str) -> tuple[int, ...]:
    return _SCORES.unpack(hashlib.shake_128(name.encode()).digest(_SCORES.size))
