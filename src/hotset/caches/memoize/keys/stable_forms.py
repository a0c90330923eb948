"""Reduces a value that `stable_keys` cannot encode itself to its type's name and simpler data."""

import datetime
from collections import OrderedDict
from collections.abc import Callable
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from types import EllipsisType, FunctionType
from typing import Any

from hotset.caches.memoize.keys.names import full_name, importable_name, unstable_type
from hotset.caches.memoize.keys.stand_ins import rule_for

_BY_REPR = frozenset({EllipsisType, Fraction, datetime.date, datetime.timedelta})
_LARGE_BYTES = 1024**2  # from here on, they are digested as an array is

# Takes a class or a function and its name, and gives the digest of the code that it reaches.
# `function_identity` sets it, since the package that works that out imports this one.
digest_of_code: Callable[[Any, str], str] | None = None


def stable_form(value: Any) -> tuple[str, object]:
    """Raise UnstableKey if nothing identifies the value in every process."""
    return full_name(type(value)), _content(value, type(value))


def _content(value: Any, kind: type) -> object:
    if kind is bytes or kind is bytearray:
        return memoryview(value) if len(value) >= _LARGE_BYTES else bytes(value)
    if stand_in := rule_for(kind).stand_in:
        return stand_in(value)
    if kind in _BY_REPR or isinstance(value, PurePath):
        return repr(value)
    if isinstance(value, Enum):
        is_member = type(value).__members__.get(value.name) is value  # `_missing_` may make others
        return value.name if is_member else (value.value,)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return tuple(value)
    if kind is OrderedDict:
        return tuple(value.items())
    if isinstance(value, type | FunctionType):
        name = importable_name(value)
        return name, digest_of_code and digest_of_code(value, name)
    raise unstable_type(kind)
