"""The hit rate that a cache would have at other sizes, and under other policies.

The real hit rate is known exactly, so the miniatures estimate only how far each point is from
it. That cancels most of a sample's error, such as whether it happens to hold the hottest key.
"""

import math
from dataclasses import dataclass

from hotset.engine.policies import POLICIES
from hotset.insight.miniatures import Miniature, Miniatures

# With fewer, the error from chance alone would pass about two points.
ENOUGH_READS = 1000
_WORTHWHILE = 0.01  # of the hit rate
_MOST_OF_THE_TRAFFIC = 0.8
_AMOUNTS = {
    1 / 8: "An eighth of",
    1 / 4: "A quarter of",
    1 / 2: "Half",
    2: "Twice",
    4: "Four times",
    8: "Eight times",
}


@dataclass(frozen=True, kw_only=True)
class Point:
    scale: float  # of the present size
    size_bytes: int
    entries: int
    hit_rate: float


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The hit rates that a cache would have at other sizes and under other policies.

    Attributes:
        points: The hit rate at each of several sizes, under the present policy.
        policies: Each policy's hit rate at the present size.
        summary: What the figures advise, in words. It has no commas, at which clients split INFO.
        enough_data: If False, there are no points and no policies yet, and the summary says so.
        sampled_reads: The number of reads that the estimates rest on.
        sample_rate: The share of all keys that is sampled.
    """

    points: list[Point]
    policies: dict[str, float]
    summary: str
    enough_data: bool
    sampled_reads: int
    sample_rate: float


@dataclass(frozen=True)
class Capacity:
    max_entries: int | None
    max_bytes: int | None
    usable_bytes: int | None  # the part of that in which entries count

    def is_by_entries(self, mean_size: float) -> bool:
        limit = self.usable_bytes or math.inf
        return self.max_entries is not None and self.max_entries * mean_size <= limit

    def point(self, scale: float, mean_size: float, hit_rate: float) -> Point:
        """The tighter limit gives one figure, and the mean size of an entry gives the other."""
        if self.max_entries and self.is_by_entries(mean_size):
            entries, size = float(self.max_entries), self.max_entries * mean_size
        else:
            entries, size = (self.usable_bytes or 0) / (mean_size or math.inf), self.max_bytes or 0
        return Point(
            scale=scale,
            size_bytes=round(size * scale),
            entries=max(int(entries * scale + 0.5), 1),
            hit_rate=hit_rate,
        )


def no_curve(reason: str, sampled_reads: int = 0, sample_rate: float = 0) -> Curve:
    return Curve(
        points=[],
        policies={},
        summary=reason,
        enough_data=False,
        sampled_reads=sampled_reads,
        sample_rate=sample_rate,
    )


def estimate(miniatures: Miniatures, capacity: Capacity) -> Curve:
    baseline, reads = miniatures.baseline, miniatures.hits + miniatures.misses
    seen = reads - miniatures.unseen
    if baseline.reads < ENOUGH_READS or seen <= 0:
        reason = (
            f"Too little data so far: {baseline.reads:.0f} reads have been sampled "
            f"and the curve needs {ENOUGH_READS}."
        )
        return no_curve(reason, round(baseline.reads), 1 / baseline.weight)

    def hit_rate(member: Miniature) -> float:
        return min(max(miniatures.hits / reads + (member.gain - baseline.gain) / seen, 0.0), 1.0)

    rates = {
        each.scale: hit_rate(each) for each in miniatures.members if each.policy == baseline.policy
    }
    by_name = {each.policy: hit_rate(each) for each in miniatures.members if each.scale == 1}
    sentences = [_about_size(rates), _about_policy(by_name, baseline.policy)]
    if capacity.max_bytes and capacity.is_by_entries(baseline.mean_size):
        sentences.append("The limit in force is the one on entries.")
    if seen < reads * _MOST_OF_THE_TRAFFIC:
        sentences.append(f"This is rough: {1 - seen / reads:.0%} of reads came too fast to sample.")
    return Curve(
        points=[capacity.point(scale, baseline.mean_size, rate) for scale, rate in rates.items()],
        policies={name: by_name[name] for name in POLICIES},
        summary=" ".join(filter(None, sentences)),
        enough_data=True,
        sampled_reads=round(baseline.reads),
        sample_rate=1 / baseline.weight,
    )


def _about_size(rates: dict[float, float]) -> str:
    present = rates[1]
    for scale, rate in rates.items():
        if scale > 1 and rate >= present + _WORTHWHILE:
            return (
                f"{_AMOUNTS[scale]} the memory would raise hits from {present:.0%} to {rate:.0%}."
            )
    futile = "Up to eight times the memory would not help"
    for scale, rate in rates.items():
        # A cache that seldom hits may be far too small, and must not be told to shrink.
        if scale < 1 and rate > max(present - _WORTHWHILE, 0.5):
            return f"{futile}. {_AMOUNTS[scale]} the memory would keep hits at about {present:.0%}."
    return f"{futile}: hits would stay at about {present:.0%}."


def _about_policy(rates: dict[str, float], present: str) -> str:
    best = max(rates, key=rates.__getitem__)
    if rates[best] < rates[present] + _WORTHWHILE:
        return ""
    return f"The {best} policy would reach {rates[best]:.0%} with the present memory."
