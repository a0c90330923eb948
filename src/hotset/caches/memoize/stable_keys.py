"""Keys for a cache that processes share, which must be the same in every process.

A value is encoded with its type and length, so two different values never give the same bytes,
even when several are joined. The members of sets and dicts are sorted. Nothing goes by `hash`,
`repr` of a container or pickle, all of which can vary between processes.
"""

import dataclasses
import datetime
import sys
from collections import OrderedDict
from collections.abc import Iterable
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from hashlib import blake2b
from pathlib import PurePath
from types import FunctionType
from typing import Any
from uuid import UUID

from hotset.errors import UnstableKey

_BY_REPR = (float, complex, Decimal, Fraction, UUID, range, datetime.date, datetime.timedelta)
_CONSTANTS = (type(None), type(...), bool)


def digest(encoding: bytes) -> str:
    return blake2b(encoding, digest_size=20).hexdigest()


def encode(value: object) -> bytes:
    """Return the bytes that identify a value, or raise UnstableKey if there are none."""
    kind = type(value)
    content = _content(value, kind)
    return b"%b(%d:%b)" % (full_name(kind).encode(), len(content), content)


def _content(value: Any, kind: type) -> bytes:
    if kind is str:
        return str.encode(value, errors="surrogatepass")
    if kind is int:
        return b"%x" % value
    if kind in (bytes, bytearray):
        return bytes(value)
    if kind in (datetime.datetime, datetime.time):
        zone = getattr(value.tzinfo, "key", None) or value.tzname()
        return f"{value.isoformat()} {value.fold} {zone}".encode()
    if kind in _CONSTANTS or kind in _BY_REPR or isinstance(value, PurePath):
        return repr(value).encode()
    if isinstance(value, Enum):
        return encode(value.name or value.value)
    if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return _joined(value)
    if kind is OrderedDict:
        return _joined(value.items())
    if kind in (set, frozenset, dict):
        return b"".join(sorted(map(encode, value.items() if kind is dict else value)))
    if isinstance(value, type | FunctionType) and _is_importable(value):
        return full_name(value).encode()
    if "__dataclass_fields__" in vars(kind):  # a plain subclass may hold more than the fields
        return _joined(getattr(value, field.name) for field in dataclasses.fields(value))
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
