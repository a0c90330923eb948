from array import array

from typing_extensions import disjoint_base

@disjoint_base
class Replay:
    @property
    def hits(self) -> int: ...
    def advance(self, count: int) -> int: ...

@disjoint_base
class PolicyReplay(Replay):
    def __new__(
        cls, steps: array[int], sizes: array[int] | None, policy: str, capacity: int
    ) -> PolicyReplay: ...

@disjoint_base
class OptimalReplay(Replay):
    def __new__(
        cls,
        steps: array[int],
        sizes: array[int] | None,
        following: array[int],
        key_count: int,
        capacity: int,
    ) -> OptimalReplay: ...

def next_reads(trace_steps: array[int], key_count: int) -> array[int]: ...
