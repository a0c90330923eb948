"""Rows of results, and the interleaved rounds that they come from."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

from hotset.units import format_seconds

Outcome = TypeVar("Outcome")

ROUNDS = 7
MANY_ROUNDS = 21  # where a round is short, or the contenders are close


@dataclass
class Row:
    """One result. The target and the aim are checked on the terminal, and are not published."""

    measure: str
    figure: float
    target: float | None = None
    at_most: bool = False
    ours: str = ""
    peer: str = ""
    spread: tuple[float, float] | None = None
    chart_label: str = ""
    aim: float | None = None  # beyond the target; missing it does not fail the run

    @property
    def is_ratio(self) -> bool:
        return "÷" in self.measure

    def reaches(self, goal: float) -> bool:
        return self.figure <= goal if self.at_most else self.figure >= goal

    @property
    def is_met(self) -> bool:
        return self.target is None or self.reaches(self.target)


def interleaved(*contenders: Callable[[], Outcome], rounds: int = ROUNDS) -> list[list[Outcome]]:
    """Each contender's outcomes. A different one goes first in each round."""
    outcomes: list[list[Outcome]] = [[] for _ in contenders]
    for round_ in range(rounds):
        for turn in range(len(contenders)):
            number = (round_ + turn) % len(contenders)
            outcomes[number].append(contenders[number]())
    return outcomes


def ratio_row(measure: str, above: list[float], below: list[float], target: float | None) -> Row:
    """The median of the rounds' ratios."""
    ratios = [one / other for one, other in zip(above, below, strict=True)]
    return Row(measure, median(ratios), target, spread=(min(ratios), max(ratios)))


def cost_row(measure: str, ours: list[float], plain: list[float], target: float | None) -> Row:
    row = ratio_row(measure, ours, plain, target)
    row.at_most, row.ours, row.peer = (
        True,
        format_seconds(median(ours)),
        format_seconds(median(plain)),
    )
    return row
