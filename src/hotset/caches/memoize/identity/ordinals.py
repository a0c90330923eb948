"""Ordinals tell apart functions whose closures look alike, and yet may give different results.

Two closures over two empty lists are such. They are numbered in the order in which this process
memoizes them, which is the same in every process that starts the same way. A number is never
given twice, even after its function has gone, since the results stay.

The exception is a definition that is compiled again, as when a notebook's cell is re-run. It takes
the place of the earlier one, as it would after a restart.

A `Cache` holds the results themselves. If a class is defined again, even by the same source, they
are instances of the old one. So each new set of classes is a new generation of the same code.
"""

from __future__ import annotations

import itertools
import os
import weakref
from collections.abc import Iterator, Sequence
from types import CodeType

# For one name. A function that is decorated in each request must not fill the memory.
_MOST_CLOSURES = 1024


class _Count:
    def __init__(self, definition: CodeType | None) -> None:
        self.numbers: Iterator[int] = itertools.count(1)
        self.definition = definition and weakref.ref(definition)


class Generations:
    """Counts how often the classes that some code reaches have been defined again."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[int, list[weakref.ref[type]]]] = {}  # by the code's digest

    def number_for(self, digest: str, classes: Sequence[type]) -> int:
        if not classes:
            return 0
        number, known = self._latest.get(digest, (0, []))
        number += any(old() is not new for old, new in zip(known, classes, strict=False))
        self._latest[digest] = number, [weakref.ref(each) for each in classes]
        return number


class _Scope:
    def __init__(self) -> None:
        self.counts: dict[str, dict[str, _Count]] = {}  # by name, and then by the closure's digest
        self.generations = Generations()


_scopes: dict[bytes | int, _Scope] = {}  # by a cache's identity or id


def next_ordinal(scope: object, name: str, closure: str, definition: CodeType | None) -> str:
    """`definition` is the function's code, if compiling that again is to restart the count."""
    counts = _known_of(scope).counts.setdefault(name, {})
    if closure not in counts and len(counts) >= _MOST_CLOSURES:
        return os.urandom(16).hex()
    count = counts.setdefault(closure, _Count(definition))
    if definition and count.definition and count.definition() is not definition:
        count = counts[closure] = _Count(definition)
    return str(next(count.numbers))


def generations_in(scope: object) -> Generations:
    return _known_of(scope).generations


def _known_of(scope: object) -> _Scope:
    if isinstance(scope, bytes):
        return _scopes.setdefault(scope, _Scope())
    if id(scope) not in _scopes:
        weakref.finalize(scope, _scopes.pop, id(scope), None)
    return _scopes.setdefault(id(scope), _Scope())
