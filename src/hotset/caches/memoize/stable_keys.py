"""Keys for a cache that processes share, which must be the same in every process.

A value is encoded with its type and length, so two different values never give the same bytes,
even when several are joined. The members of sets and dicts are sorted. Nothing goes by `hash`,
`repr` of a container or pickle, all of which can vary between processes.
"""

import datetime
import sys
from collections import OrderedDict
from collections.abc import Iterable
from enum import Enum
from fractions import Fraction
from hashlib import blake2b
from pathlib import PurePath
from types import FunctionType
from typing import Any, cast
from uuid import UUID

from hotset.caches.memoize.stand_ins import rule_for
from hotset.errors import UnstableKey

_BY_REPR = (float, Fraction, UUID, datetime.date, datetime.timedelta)
_CONSTANTS = (type(None), type(...), bool)
_LARGE_BYTES = 1024**2  # from here on, they are digested as an array is


def digest(encoding: bytes) -> str:
    return blake2b(encoding, digest_size=20).hexdigest()


def encode(value: object) -> bytes:
    """Return the bytes that identify a value, or raise UnstableKey if there are none."""
    kind = type(value)
    if kind in (bytes, bytearray) and len(cast("bytes", value)) >= _LARGE_BYTES:
        return b"%b#%b" % (kind.__name__.encode(), encode(memoryview(cast("bytes", value))))
    content = _content(value, kind)
    return b"%b(%d:%b)" % (full_name(kind).encode(), len(content), content)


def _content(value: Any, kind: type) -> bytes:
    if kind is str:
        return str.encode(value, errors="surrogatepass")
    if kind is int:
        return b"%x" % value
    if kind in (bytes, bytearray):
        return bytes(value)
    if kind in (tuple, list):
        return _joined(value)
    if kind in (set, frozenset, dict):
        return b"".join(sorted(map(encode, value.items() if kind is dict else value)))
    if stand_in := rule_for(kind).stand_in:
        return encode(stand_in(value))
    if kind in _CONSTANTS or kind in _BY_REPR or isinstance(value, PurePath):
        return repr(value).encode()
    if isinstance(value, Enum):
        return encode(value.name or value.value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return _joined(value)
    if kind is OrderedDict:
        return _joined(value.items())
    if isinstance(value, type | FunctionType) and _is_importable(value):
        return full_name(value).encode()
    raise UnstableKey(f"the type {kind.__qualname__} has no key that is the same in every process")


def _is_importable(thing: Any) -> bool:
    found: object = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing


def _joined(values: Iterable[object]) -> bytes:
    return b"".join(map(encode, values))


def full_name(thing: Any) -> str:
    # `multiprocessing` imports the main script under another name.
    module = str(getattr(thing, "__module__", "")).replace("__mp_main__", "__main__")
    return f"{module}.{getattr(thing, '__qualname__', type(thing).__qualname__)}"
