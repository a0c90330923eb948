"""The most used keys of the last minute or so, from a bounded sketch of sampled uses."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass

Name = tuple[int, bytes, int]  # a database, a key's first bytes, and the key's whole length

MOST_REPORTED = 100
_KEPT = 256  # when the sketch has grown to twice this, the less used half goes
_HALF_LIFE_SECONDS = 30


@dataclass(frozen=True)
class HotKey:
    database: int
    key: bytes  # only its start, if it is cut
    is_cut: bool
    uses: int  # older ones count for less
    share: float  # of all uses

    @property
    def shown(self) -> bytes:
        return self.key + b"..." if self.is_cut else self.key


class HotKeys:
    def __init__(self) -> None:
        self._uses: dict[Name, float] = {}
        self._total = 0.0
        self._halved_at = 0.0

    def add(self, names: Iterable[tuple[Name, int]], now: float) -> None:
        """Each name comes with the number of uses that it stands for."""
        if halvings := int((now - self._halved_at) // _HALF_LIFE_SECONDS):
            factor, self._halved_at = 0.5**halvings, now
            self._total *= factor
            self._uses = {name: n * factor for name, n in self._uses.items() if n * factor >= 0.5}
        uses = self._uses
        for name, weight in names:
            self._total += weight
            # A key's first sample counts once, or every key that chance picked would look hot.
            uses[name] = uses[name] + weight if name in uses else 1
        if len(uses) >= 2 * _KEPT:
            # Of equals the newer stay, so that each key has a while in which to be seen again.
            self._uses = {name: uses[name] for name in sorted(uses, key=uses.__getitem__)[-_KEPT:]}

    def top(self, count: int) -> list[HotKey]:
        hottest = heapq.nlargest(count, self._uses.items(), key=lambda item: item[1])
        return [
            HotKey(database, start, length > len(start), max(round(uses), 1), uses / self._total)
            for (database, start, length), uses in hottest
        ]
