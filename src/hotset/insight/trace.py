"""A trace in memory: four bytes a step, or twelve with sizes."""

from array import array
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from hotset.errors import HotsetError

_OPERATIONS = 4  # a step is a key's number times this, plus its operation
_MOST_STEPS = 2**30


class TraceError(HotsetError):
    """A trace cannot be read as it is."""


class Operation(IntEnum):
    READ = 0  # which fills the key if it misses
    WRITE = 1
    DELETE = 2


Step = tuple[Operation, Hashable, int | None]  # the last is the value's size, if it is known


@dataclass(frozen=True)
class Trace:
    steps: "array[int]"
    sizes: "array[int] | None"  # by step
    reads: int
    key_count: int
    total_bytes: int | None  # of each key's first value
    guessed_sizes: int = 0  # the keys that never come with one

    @classmethod
    def of(cls, source: Iterable[Step]) -> Self:
        numbers: dict[Hashable, int] = {}
        steps, sizes, reads = array("I"), array("q"), 0
        for operation, key, size in source:
            if size is not None:
                sizes.extend([-1] * (len(steps) - len(sizes)) + [size])
            steps.append(numbers.setdefault(key, len(numbers)) * _OPERATIONS + operation)
            if not operation:  # a read
                reads += 1
            if len(steps) >= _MOST_STEPS:
                raise TraceError(f"it has more than {_MOST_STEPS:,} requests; give a part of it")
        if not reads:
            raise TraceError("it has no reads")
        if not sizes:
            return cls(steps, None, reads, len(numbers), None)
        sizes.extend([-1] * (len(steps) - len(sizes)))
        return cls(steps, sizes, reads, len(numbers), *_complete(sizes, steps, len(numbers)))


def _complete(sizes: "array[int]", steps: "array[int]", key_count: int) -> tuple[int, int]:
    """Fill in the sizes that are missing. Return `total_bytes` and `guessed_sizes`.

    A step takes its key's last size, or else its first, or else the mean of the other keys'.
    """
    by_key = array("q", [-1]) * key_count
    for step, size in zip(reversed(steps), reversed(sizes), strict=True):
        if size >= 0:
            by_key[step // _OPERATIONS] = size
    known = [size for size in by_key if size >= 0]
    mean = round(sum(known) / len(known))
    by_key = array("q", (mean if size < 0 else size for size in by_key))
    total = sum(by_key)
    for position, step in enumerate(steps):
        if sizes[position] < 0:
            sizes[position] = by_key[step // _OPERATIONS]
        else:
            by_key[step // _OPERATIONS] = sizes[position]
    return total, key_count - len(known)
