"""The arguments that all caches take alike: their types, checks and conversions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable
from datetime import timedelta
from enum import Enum
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
K = TypeVar("K")


class Unset(Enum):
    """The default of an argument for which None already has a meaning."""

    UNSET = "the cache's own"

    def __repr__(self) -> str:
        return "..."


UNSET = Unset.UNSET

Duration: TypeAlias = float | timedelta | str
Ttl: TypeAlias = Duration | Unset | None


class Serializer(Protocol):
    """Turns values into bytes and back, as the `pickle` module does."""

    def dumps(self, value: Any, /) -> bytes: ...
    def loads(self, data: bytes, /) -> Any: ...


def known_elsewhere_as(**ours: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function refuse another library's name for an argument, and suggest its own."""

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
    """A duration in seconds, which is infinite for None. `name` is for the error's message."""
    if duration is None:
        return math.inf
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    if isinstance(duration, str):
        from hotset.units import parse_duration  # slow to import

        try:
            return parse_duration(duration) / 1000
        except ValueError as error:
            raise ValueError(f"{name} must be a duration: {error}") from None
    if not isinstance(duration, (int, float)) and not _is_real_number(duration):
        raise TypeError(
            f"{name} must be seconds, a timedelta, text such as '5m' or None, not {duration!r}"
        )
    try:
        seconds = float(duration)
    except OverflowError:
        return -math.inf if duration < 0 else math.inf
    if math.isnan(seconds):
        raise ValueError(f"{name} must be a number, not nan")
    return seconds


def _is_real_number(value: object) -> bool:
    """Such as a Fraction, or one of numpy's numbers."""
    import numbers  # slow to import

    return isinstance(value, numbers.Real)


def default_seconds(ttl: Duration | None) -> float:
    """A cache's own TTL in seconds. Unlike a write's, it must be above zero."""
    seconds = seconds_in(ttl)
    if seconds <= 0:
        raise ValueError(f"a cache's ttl must be above zero, or None for no expiry, not {ttl!r}")
    return seconds


def limit_in(limit: int | None, name: str) -> int | None:
    """A limit of at least 1, or None for no limit."""
    if limit is None:
        return None
    if isinstance(limit, bool) or not hasattr(limit, "__index__"):
        raise TypeError(f"{name} must be a whole number or None, not {limit!r}")
    if limit < 1:
        raise ValueError(f"{name} must be at least 1, or None for no limit, not {limit}")
    return operator.index(limit)


def bytes_in(size: int | str | None, name: str = "max_bytes") -> int | None:
    """A limit in bytes, from a number or from text such as "64MiB"."""
    if isinstance(size, str):
        from hotset.units import parse_size  # slow to import

        size = parse_size(size)
    return limit_in(size, name)


def checked_serializer(serializer: Serializer | None) -> Serializer | None:
    if serializer is None or (hasattr(serializer, "dumps") and hasattr(serializer, "loads")):
        return serializer
    raise TypeError(f"serializer must have dumps and loads, and {serializer!r} does not")


def as_given(name: bytes) -> str | bytes:
    """A stored key as Python shows it: str if it is UTF-8, and otherwise bytes."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name


def checked_prefix(prefix: str | bytes) -> str | bytes:
    if isinstance(prefix, str | bytes):
        return prefix
    raise TypeError(f"prefix must be str or bytes, not {type(prefix).__name__}")


def as_stored(key: str | bytes) -> bytes:
    """A key, or the start of one, as a store or a server has it."""
    return key.encode() if isinstance(key, str) else key


def key_list(keys: Iterable[K]) -> list[K]:
    """The keys of a batch. One str is refused, since it would be taken for its characters."""
    if isinstance(keys, str | bytes):
        raise TypeError(f"give a collection of keys, such as [{keys!r}], not one key")
    return list(keys)
