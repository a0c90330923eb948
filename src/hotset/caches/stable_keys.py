"""Keys for a shared cache, which must be the same in every process.

A value is spelt out with its type and length, and the members of sets and dicts are sorted.
Nothing goes by `hash`, `repr` of a container or pickle, all of which can vary.
"""

import dataclasses
import datetime
import functools
import inspect
import os
import sys
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from hashlib import blake2b
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any
from uuid import UUID

from hotset.errors import UnstableKey

_BY_REPR = (float, complex, Decimal, Fraction, UUID, range, datetime.date, datetime.timedelta)
_memoized: Counter[tuple[bytes, bytes]] = Counter()  # by store and by spelling
# What these packages' objects hold says nothing about a function's results.
_PLUMBING = {"hotset", "logging", "threading", "multiprocessing", "asyncio", "concurrent"}
_MOST_PARTS = 32
_CONSTANTS = (type(None), type(...), bool)


def digest(spelling: bytes) -> str:
    return blake2b(spelling, digest_size=20).hexdigest()


def spell(value: object) -> bytes:
    kind = type(value)
    content = _content(value, kind)
    return b"%b(%d:%b)" % (_name(kind).encode(), len(content), content)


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
        return spell(value.name or value.value)
    if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return _joined(value)
    if kind is OrderedDict:
        return _joined(value.items())
    if kind in (set, frozenset, dict):
        return b"".join(sorted(map(spell, value.items() if kind is dict else value)))
    if isinstance(value, type | FunctionType) and _is_importable(value):
        return _name(value).encode()
    if "__dataclass_fields__" in vars(kind):  # a plain subclass may hold more than the fields
        return _joined(getattr(value, field.name) for field in dataclasses.fields(value))
    raise UnstableKey(f"the type {kind.__qualname__} has no key that is the same in every process")


def _is_importable(thing: Any) -> bool:
    found: object = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing


def _joined(values: Iterable[object]) -> bytes:
    return b"".join(map(spell, values))


def _name(thing: Any) -> str:
    # `multiprocessing` imports the main script under another name.
    module = str(getattr(thing, "__module__", "")).replace("__mp_main__", "__main__")
    return f"{module}.{getattr(thing, '__qualname__', type(thing).__qualname__)}"


def function_prefix(function: Callable[..., object], store: bytes) -> str:
    """What all of a function's keys begin with.

    Its code is part of it, so a new version does not get the old one's results. So are the
    values that it closes over. If those cannot all be spelt, or can change, functions that look
    alike are told apart by the order in which this process memoized them.
    """
    doubts: list[object] = []
    spelling = _spell_callable(function, doubts, depth=6)
    if doubts:
        _memoized[store, spelling] += 1
        spelling += spell(_memoized[store, spelling])
    return f"{_name(function)}:{digest(spelling)[:16]}:"


def _spell_callable(function: object, doubts: list[object], depth: int) -> bytes:
    if isinstance(function, functools.partial):
        held = [function.func, len(function.args), *function.args]
        held += sum(sorted(function.keywords.items()), ())
    elif inspect.ismethod(function):
        owner = function.__self__  # two instances never share a result
        held = [function.__func__, owner if isinstance(owner, type) else os.urandom(16)]
    elif isinstance(function, FunctionType):
        held = [function.__code__, *(function.__defaults__ or ()), *_cells(function)]
        held += (function.__kwdefaults__ or {}).values()
        if _name(function).startswith("__main__."):
            held.append(os.path.realpath(function.__code__.co_filename))
    elif inspect.isbuiltin(function) and not inspect.ismodule(function.__self__):
        held = [function.__self__]
    else:
        held = [] if inspect.isroutine(function) else [function]
    return spell(_name(function)) + b"".join(_spell_held(each, doubts, depth) for each in held)


def _cells(function: FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # not yet assigned, as the function's own name is
            contents.append(cell)
    return contents


def _spell_held(value: object, doubts: list[object], depth: int) -> bytes:
    if isinstance(value, CodeType):
        constants = b"".join(_spell_held(each, doubts, depth) for each in value.co_consts)
        return spell((value.co_code, value.co_names, constants))
    if depth and (
        (inspect.isroutine(value) and not inspect.ismethod(value))
        or isinstance(value, functools.partial)
    ):
        return _spell_callable(value, doubts, depth - 1)
    try:
        spelling = spell(value)
    except (TypeError, RecursionError):
        doubts.append(value)
        return _spell_state(value, doubts, depth - 1) if depth else b"?"
    if type(value).__hash__ is None or isinstance(value, tuple):
        doubts.append(value)  # it, or something in it, may change
    return spelling


def _spell_state(value: Any, doubts: list[object], depth: int) -> bytes:
    """As much as can be spelt of what an object holds now, such as a client's address."""
    kind = type(value)
    if kind.__module__.partition(".")[0] in _PLUMBING or inspect.ismodule(value):
        parts = [getattr(value, "name", None) if kind.__module__.startswith("hotset") else None]
    elif isinstance(value, list | tuple | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif isinstance(value, type):
        parts = [_name(value)]
    else:
        slots = [name for each in kind.__mro__ for name in getattr(each, "__slots__", ())]
        parts = [*getattr(value, "__dict__", {}).items()]
        parts += [getattr(value, name, None) for name in slots if not name.startswith("__")]
    held = b"".join(_spell_held(part, doubts, depth) for part in parts[:_MOST_PARTS])
    return spell((_name(kind), held))
