"""The prefix of a function's keys in a cache that processes share.

It must be the same for one function in every process, and differ between functions that could give
different results. So it is the function's name and a digest of its code, its defaults and the
values that it closes over. A new version of the code then does not get the old one's results.

A value is unstable if it cannot be encoded whole, or can change. Two functions with such values may
look alike and yet differ, so they are told apart by the order in which this process memoized them.
"""

import functools
import inspect
import os
from collections import Counter
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

from hotset.caches.memoize.stable_keys import digest, encode, full_name

_memoized: Counter[tuple[bytes, bytes]] = Counter()  # by cache and by encoding
# What these packages' objects hold says nothing about a function's results.
_INFRASTRUCTURE = {"hotset", "logging", "threading", "multiprocessing", "asyncio", "concurrent"}
_MOST_PARTS = 32
# A key includes the class of each object in the closure. These keep the names in released keys.
_STORED_NAMES = {
    "hotset.Cache": "hotset.caches.local.Cache",
    "hotset.SharedCache": "hotset.caches.shared.SharedCache",
    "hotset.RemoteCache": "hotset.caches.remote.cache.RemoteCache",
    "hotset.SignedPickle": "hotset.caches.remote.serializers.SignedPickle",
}


def function_prefix(
    function: Callable[..., object], cache_identity: bytes, ignored: frozenset[str]
) -> str:
    unstable: list[object] = []
    encoding = _encode_callable(function, unstable, depth=6)
    if ignored:  # or the same parts could come from other parameters
        encoding += encode(ignored)
    if unstable:
        _memoized[cache_identity, encoding] += 1
        encoding += encode(_memoized[cache_identity, encoding])
    return f"{full_name(function)}:{digest(encoding)[:16]}:"


def _encode_callable(function: object, unstable: list[object], depth: int) -> bytes:
    if isinstance(function, functools.partial):
        held = [function.func, len(function.args), *function.args]
        held += sum(sorted(function.keywords.items()), ())
    elif inspect.ismethod(function):
        owner = function.__self__  # two instances never share a result
        held = [function.__func__, owner if isinstance(owner, type) else os.urandom(16)]
    elif isinstance(function, FunctionType):
        held = [function.__code__, *(function.__defaults__ or ()), *_cells(function)]
        held += (function.__kwdefaults__ or {}).values()
        if full_name(function).startswith("__main__."):
            held.append(os.path.realpath(function.__code__.co_filename))
    elif inspect.isbuiltin(function) and not inspect.ismodule(function.__self__):
        held = [function.__self__]
    else:
        held = [] if inspect.isroutine(function) else [function]
    parts = [_encode_held(each, unstable, depth) for each in held]
    return encode(full_name(function)) + b"".join(parts)


def _cells(function: FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # not yet assigned, as the function's own name is
            contents.append(cell)
    return contents


def _encode_held(value: object, unstable: list[object], depth: int) -> bytes:
    if isinstance(value, CodeType):
        constants = b"".join(_encode_held(each, unstable, depth) for each in value.co_consts)
        return encode((value.co_code, value.co_names, constants))
    if depth and (
        (inspect.isroutine(value) and not inspect.ismethod(value))
        or isinstance(value, functools.partial)
    ):
        return _encode_callable(value, unstable, depth - 1)
    try:
        encoding = encode(value)
    except (TypeError, RecursionError):
        unstable.append(value)
        return _encode_state(value, unstable, depth - 1) if depth else b"?"
    if type(value).__hash__ is None or isinstance(value, tuple):
        unstable.append(value)  # it, or something in it, may change
    return encoding


def _encode_state(value: Any, unstable: list[object], depth: int) -> bytes:
    """As much as can be encoded of what an object holds now, such as a client's address."""
    kind = type(value)
    if kind.__module__.partition(".")[0] in _INFRASTRUCTURE or inspect.ismodule(value):
        parts = [getattr(value, "name", None) if kind.__module__.startswith("hotset") else None]
    elif isinstance(value, list | tuple | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif isinstance(value, type):
        parts = [full_name(value)]
    else:
        slots = [name for each in kind.__mro__ for name in getattr(each, "__slots__", ())]
        parts = [*getattr(value, "__dict__", {}).items()]
        parts += [getattr(value, name, None) for name in slots if not name.startswith("__")]
    held = b"".join(_encode_held(part, unstable, depth) for part in parts[:_MOST_PARTS])
    kind_name = full_name(kind)
    return encode((_STORED_NAMES.get(kind_name, kind_name), held))
