"""Hit rates on real traces, and the live curve's error on them.

The traces are other people's data, so they come from a folder outside the project. Its
reference.csv has a row for each trace and size, with the hit ratios of known policies.
"""

import csv
import os
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.results import Row
from hotset import Cache, SharedCache
from hotset.engine.policies import POLICIES
from hotset.insight.simulation import OPTIMAL, Simulation, Size
from hotset.insight.traces import read_trace

_SHARES = (0.01, 0.05, 0.2)  # of a trace's keys: the sizes, if there is no reference.csv
_PEERS = ("s3fifo", "theine", "arc")


@dataclass
class Case:
    name: str
    simulation: Simulation
    size: int
    reference: dict[str, float]

    def __str__(self) -> str:
        return f"{self.name} at {self.size:,}"

    @property
    def keys(self) -> "array[int]":
        return self.simulation.trace.steps  # all are reads, so each step stands for its key

    def exactly(self, policy: str, size: int | None = None) -> float:
        return self.simulation.hit_rate(Size(size or self.size, in_bytes=False), policy)


@cache
def _cases(folder: Path) -> list[Case]:
    simulations = {}
    for path in sorted(folder.glob("*.txt*")):
        with path.open("rb") as file:
            simulations[path.name.partition(".")[0]] = Simulation(read_trace(file, "lines")[0])
    if not simulations:
        raise SystemExit(f"{folder} has no traces named NAME.txt, or that compressed")
    if not (folder / "reference.csv").exists():
        return [
            Case(name, each, max(int(each.trace.key_count * share), 50), {})
            for name, each in simulations.items()
            for share in _SHARES
        ]
    return [
        Case(name, simulations[name], int(row["size"]), {k: float(v) for k, v in row.items()})
        for row in csv.DictReader((folder / "reference.csv").read_text().splitlines())
        if (name := row.pop("trace"))
    ]


def replay(cache: Any, keys: Any) -> None:
    get, set_ = cache.get, cache.set
    for key in keys:
        if get(key) is None:
            set_(key, 1)


@contextmanager
def _local(size: int, **options: Any) -> Iterator[Any]:
    yield Cache(size, **options)


@contextmanager
def _shared(size: int, **options: Any) -> Iterator[Any]:
    shared = SharedCache(f"benchmark-{os.getpid()}", max_entries=size, **options)
    try:
        yield shared
    finally:
        shared.destroy()


def _replayed(new: Callable[..., Any], case: Case, outcome: Callable[[Any], Any], **options: Any):
    with new(case.size, **options) as replayed:
        replay(replayed, map(str, case.keys))
        return outcome(replayed)


def _hit_rate(replayed: Any) -> float:
    return replayed.stats().hit_rate


def hit_rates(folder: Path) -> Iterator[Row]:
    cases = _cases(folder)
    lru = [case.exactly("lru") for case in cases]
    peers = [f"LRU {mean(lru):.1%}"] + [
        f"{name} {mean(case.reference[name] for case in cases):.1%}"
        for name in _PEERS
        if name in cases[0].reference
    ]
    for name, new in ("Cache", _local), ("SharedCache", _shared):
        rates = [_replayed(new, case, _hit_rate, policy="tinylfu") for case in cases]
        measure = f"tinylfu's mean hit rate in percent, {name}, {len(cases)} cases"
        yield Row(measure, 100 * mean(rates), 41.5, peer=", ".join(peers))
        loss, worst = max(
            (low - rate, str(case)) for case, rate, low in zip(cases, rates, lru, strict=True)
        )
        yield Row(f"tinylfu's worst case in points below LRU, {name}", 100 * loss, 1.5, True, worst)
    if cases[0].reference:
        differing = sum(
            round(rate, 4) != case.reference[policy]
            for case in cases
            for policy, rate in [
                *(
                    (each, _replayed(_local, case, _hit_rate, policy=each))
                    for each in ("lru", "fifo")
                ),
                *((each, case.exactly(each)) for each in ("lru", "fifo", OPTIMAL)),
            ]
        )
        yield Row("Results of lru, fifo and the optimum unlike the reference's", differing, 0, True)


def curve_error(folder: Path) -> Iterator[Row]:
    for name, new in ("Cache", _local), ("SharedCache", _shared):
        for policy in "lru", "tinylfu":
            errors = []
            for case in _cases(folder):
                curve = _replayed(new, case, lambda each: each.curve(), policy=policy, curve=True)
                errors += [
                    (abs(point.hit_rate - case.exactly(policy, point.entries)), str(case))
                    for point in curve.points
                    if point.scale != 1
                ]
                errors += [
                    (abs(curve.policies[other] - case.exactly(other)), str(case))
                    for other in POLICIES
                    if other != policy
                ]
            largest, worst = max(errors)
            yield Row(
                f"The curve's mean error in points, {name} under {policy}",
                100 * mean(error for error, _ in errors),
                2,
                True,
                f"at most {100 * largest:.1f}, in {worst}",
            )
