"""How often each kind of request ran and how long it took, over all threads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from hotset.commands.stats.meter import BOUNDS, Meter

Label = TypeVar("Label")


@dataclass(frozen=True)
class Timing:
    buckets: Sequence[int] = (0,) * (len(BOUNDS) + 1)  # calls, by the first bound that they beat
    nanoseconds: int = 0
    failed: int = 0  # ran, and gave an error
    rejected: int = 0  # did not run

    @property
    def calls(self) -> int:
        return sum(self.buckets)

    def plus(self, other: "Timing", sign: int = 1) -> "Timing":
        return Timing(
            [own + sign * more for own, more in zip(self.buckets, other.buckets, strict=True)],
            self.nanoseconds + sign * other.nanoseconds,
            self.failed + sign * other.failed,
            self.rejected + sign * other.rejected,
        )

    def quantile(self, share: float) -> float:
        """In seconds, taking calls to be spread evenly over their bucket."""
        rank, start = share * self.calls, 0.0
        for count, end in zip(self.buckets, BOUNDS, strict=False):
            if rank <= count:
                return start + (end - start) * rank / (count or 1)
            rank, start = rank - count, end
        return start


def total(timings: Iterable[Timing]) -> Timing:
    result = Timing()
    for timing in timings:
        result = result.plus(timing)
    return result


class Timings(Generic[Label]):
    def __init__(self, labels: Sequence[Label]) -> None:
        self._labels = labels
        self._meters: list[Meter] = []
        self._at_reset: dict[Label, Timing] = {}  # only a meter's own thread may write to it

    def new_meter(self) -> Meter:
        """For one thread. It numbers the kinds as the labels are ordered."""
        self._meters.append(meter := Meter(len(self._labels)))
        return meter

    def read(self) -> dict[Label, Timing]:
        """Of the kinds that have been asked for since the last reset."""
        at_reset = self._at_reset
        return {
            label: timing.plus(at_reset.get(label, Timing()), -1)
            for label, timing in self._since_start().items()
            if timing != at_reset.get(label)
        }

    def reset(self) -> None:
        self._at_reset = self._since_start()

    def _since_start(self) -> dict[Label, Timing]:
        sums: dict[Label, Timing] = {}
        for meter in self._meters:
            for number, counts in meter.read().items():
                label = self._labels[number]
                sums[label] = sums.get(label, Timing()).plus(Timing(**counts))
        return sums
