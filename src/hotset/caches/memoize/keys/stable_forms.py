"""Reduces a value that `stable_keys` cannot encode itself to its type's name and simpler data."""

import datetime
import sys
from collections import OrderedDict
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from types import EllipsisType, FunctionType
from typing import Any

from hotset.caches.memoize.keys.stand_ins import rule_for
from hotset.errors import UnstableKey

_BY_REPR = frozenset({EllipsisType, Fraction, datetime.date, datetime.timedelta})
_LARGE_BYTES = 1024**2  # from here on, they are digested as an array is


def stable_form(value: Any) -> tuple[str, object]:
    """Raise UnstableKey if nothing identifies the value in every process."""
    return _full_name(type(value)), _content(value, type(value))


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
    if isinstance(value, type | FunctionType) and _is_importable(value):
        return _full_name(value)
    raise UnstableKey(f"the type {kind.__qualname__} has no key that is the same in every process")


def _is_importable(thing: Any) -> bool:
    found: object = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing


def _full_name(thing: Any) -> str:
    # `multiprocessing` imports the main script under another name.
    module = str(getattr(thing, "__module__", "")).replace("__mp_main__", "__main__")
    return f"{module}.{getattr(thing, '__qualname__', type(thing).__qualname__)}"
