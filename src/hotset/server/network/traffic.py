"""Counts of what connections did. Each keeps its own, so the hot path shares nothing."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol


class Counted(Protocol):
    @property
    def commands(self) -> int: ...
    @property
    def errors(self) -> int: ...
    @property
    def received(self) -> int: ...
    @property
    def sent(self) -> int: ...


class Traffic(NamedTuple):
    commands: int = 0
    errors: int = 0
    received: int = 0
    sent: int = 0

    def plus(self, others: Iterable[Counted], sign: int = 1) -> "Traffic":
        commands, errors, received, sent = self
        for other in others:
            commands += sign * other.commands
            errors += sign * other.errors
            received += sign * other.received
            sent += sign * other.sent
        return Traffic(commands, errors, received, sent)
