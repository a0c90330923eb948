"""Ordinals tell apart functions whose closures look alike, and yet may give different results.

Two closures over two empty lists are such. They are numbered in the order in which this process
memoizes them, which is the same in every process that starts the same way. A number is never
given twice, even after its function has gone, since the results stay.

The exception is a definition that is compiled again, as when a notebook's cell is re-run. It takes
the place of the earlier one, as it would after a restart.
"""

from __future__ import annotations

import itertools
import os
import weakref
from collections.abc import Iterator
from types import CodeType

# For one name. A function that is decorated in each request must not fill the memory.
_MOST_CLOSURES = 1024


class _Count:
    def __init__(self, definition: CodeType | None) -> None:
        self.numbers: Iterator[int] = itertools.count(1)
        self.definition = definition and weakref.ref(definition)


# By a cache's identity or id, then by the function's name, and then by its closure's digest
_counts: dict[bytes | int, dict[str, dict[str, _Count]]] = {}


def next_ordinal(scope: object, name: str, closure: str, definition: CodeType | None) -> str:
    """`definition` is the function's code, if compiling that again is to restart the count."""
    counts = _counts_in(scope).setdefault(name, {})
    if closure not in counts and len(counts) >= _MOST_CLOSURES:
        return os.urandom(16).hex()
    count = counts.setdefault(closure, _Count(definition))
    if definition and count.definition and count.definition() is not definition:
        count = counts[closure] = _Count(definition)
    return str(next(count.numbers))


def _counts_in(scope: object) -> dict[str, dict[str, _Count]]:
    if isinstance(scope, bytes):
        return _counts.setdefault(scope, {})
    if id(scope) not in _counts:
        weakref.finalize(scope, _counts.pop, id(scope), None)
    return _counts.setdefault(id(scope), {})
