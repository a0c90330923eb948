from typing_extensions import disjoint_base

from hotset.insight.model import Model

SCALES: tuple[float, ...]

@disjoint_base
class Miniature(Model):
    policy: str
    scale: float
    weight: float
    reads: float
    gain: float
    def __len__(self) -> int: ...
    @property
    def mean_size(self) -> float: ...

@disjoint_base
class Miniatures:
    members: tuple[Miniature, ...]
    baseline: Miniature
    hits: float
    misses: float
    unseen: float
    def __new__(
        cls, policy: str, max_entries: int | None, max_bytes: int | None, ticks_per_second: int
    ) -> Miniatures: ...
    def reset_counts(self) -> None: ...
