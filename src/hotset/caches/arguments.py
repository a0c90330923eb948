"""The arguments that all caches take alike."""

import functools
import math
import operator
from collections.abc import Callable
from datetime import timedelta
from enum import Enum
from numbers import Real
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

from hotset.units import parse_size

P = ParamSpec("P")
R = TypeVar("R")


class Unset(Enum):
    UNSET = "the cache's own"

    def __repr__(self) -> str:
        return "..."


UNSET = Unset.UNSET

Duration: TypeAlias = float | timedelta
Ttl: TypeAlias = Duration | Unset | None


class Serializer(Protocol):
    def dumps(self, value: Any, /) -> bytes: ...
    def loads(self, data: bytes, /) -> Any: ...


def known_elsewhere_as(**ours: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Has a function refuse another library's name for an argument by giving its own."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            if foreign := kwargs.keys() & ours.keys():
                owner, name = function.__qualname__.removesuffix(".__init__"), min(foreign)
                raise TypeError(f"{owner}() has no argument {name}. Write {ours[name]}= instead.")
            return function(*args, **kwargs)

        return checked

    return decorate


def seconds_in(duration: Duration | None, name: str = "ttl") -> float:
    """Infinite for None."""
    if duration is None:
        return math.inf
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    if not isinstance(duration, Real):
        raise TypeError(f"{name} must be seconds, a timedelta or None, not {duration!r}")
    try:
        seconds = float(duration)
    except OverflowError:
        return -math.inf if duration < 0 else math.inf
    if math.isnan(seconds):
        raise ValueError(f"{name} must be a number, not nan")
    return seconds


def default_seconds(ttl: Duration | None) -> float:
    seconds = seconds_in(ttl)
    if seconds <= 0:
        raise ValueError(f"a cache's ttl must be above zero, or None for no expiry, not {ttl!r}")
    return seconds


def limit_in(limit: int | None, name: str) -> int | None:
    if limit is None:
        return None
    if isinstance(limit, bool) or not hasattr(limit, "__index__"):
        raise TypeError(f"{name} must be a whole number or None, not {limit!r}")
    if limit < 1:
        raise ValueError(f"{name} must be at least 1, or None for no limit, not {limit}")
    return operator.index(limit)


def bytes_in(size: int | str | None, name: str = "max_bytes") -> int | None:
    return limit_in(parse_size(size) if isinstance(size, str) else size, name)


def checked_serializer(serializer: Serializer | None) -> Serializer | None:
    if serializer is None or (hasattr(serializer, "dumps") and hasattr(serializer, "loads")):
        return serializer
    raise TypeError(f"serializer must have dumps and loads, and {serializer!r} does not")


def as_given(name: bytes) -> str | bytes:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name
