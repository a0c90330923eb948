"""The hit rates of one trace, at several sizes and under several policies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from hotset.insight.replay import OptimalReplay, PolicyReplay, Replay, next_reads
from hotset.insight.trace import Trace

if TYPE_CHECKING:
    from array import array

OPTIMAL = "optimal"

_STEPS_AT_ONCE = 200_000  # some milliseconds, between two chances to show progress or be stopped


class Size(NamedTuple):
    amount: int
    in_bytes: bool  # or else in entries


@dataclass
class Simulation:
    trace: Trace
    on_progress: Callable[[int], object] = int  # is told of steps as they are taken

    def hit_rate(self, size: Size, policy: str) -> float:
        """From an empty cache. The policy may be OPTIMAL."""
        replay = self._replay(size, policy)
        while taken := replay.advance(_STEPS_AT_ONCE):
            self.on_progress(taken)
        return replay.hits / self.trace.reads

    def _replay(self, size: Size, policy: str) -> Replay:
        trace, sizes = self.trace, self.trace.sizes if size.in_bytes else None
        if policy == OPTIMAL:
            return OptimalReplay(trace.steps, sizes, self._next_reads, trace.key_count, size.amount)
        return PolicyReplay(trace.steps, sizes, policy, size.amount)

    @cached_property
    def _next_reads(self) -> "array[int]":
        return next_reads(self.trace.steps, self.trace.key_count)
