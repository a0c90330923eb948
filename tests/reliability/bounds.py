"""A row in a table of limits that no setting changes."""

from collections.abc import Callable
from typing import NamedTuple

import pytest

from tests.reliability.caps import Refused


class Bound(NamedTuple):
    name: str
    attempt: Callable  # checks that it has worked, or raises Refused
    admitted: list
    refused: list
    cause: str  # a pattern for the error
    is_slow: bool = False

    def check(self, attempt, is_intact):
        for amount in self.refused:
            with pytest.raises(Refused, match=self.cause):
                attempt(amount)
            assert is_intact(), amount
        for amount in self.admitted:
            attempt(amount)


def each_of(bounds):
    rows = [pytest.param(b, id=b.name, marks=[pytest.mark.soak] * b.is_slow) for b in bounds]
    return pytest.mark.parametrize("bound", rows)
