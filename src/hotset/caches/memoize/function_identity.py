"""What all of a function's keys in a shared cache begin with.

Its code is part of it, so a new version does not get the old one's results. So are the values that
it closes over. If those cannot all be spelt, or can change, functions that look alike are told
apart by the order in which this process memoized them.
"""

import functools
import inspect
import os
from collections import Counter
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

from hotset.caches.memoize.stable_keys import digest, full_name, spell

_memoized: Counter[tuple[bytes, bytes]] = Counter()  # by store and by spelling
# What these packages' objects hold says nothing about a function's results.
_PLUMBING = {"hotset", "logging", "threading", "multiprocessing", "asyncio", "concurrent"}
_MOST_PARTS = 32


def function_prefix(function: Callable[..., object], store: bytes) -> str:
    doubts: list[object] = []  # what could not be spelt for good
    spelling = _spell_callable(function, doubts, depth=6)
    if doubts:
        _memoized[store, spelling] += 1
        spelling += spell(_memoized[store, spelling])
    return f"{full_name(function)}:{digest(spelling)[:16]}:"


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
        if full_name(function).startswith("__main__."):
            held.append(os.path.realpath(function.__code__.co_filename))
    elif inspect.isbuiltin(function) and not inspect.ismodule(function.__self__):
        held = [function.__self__]
    else:
        held = [] if inspect.isroutine(function) else [function]
    return spell(full_name(function)) + b"".join(_spell_held(each, doubts, depth) for each in held)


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
        parts = [full_name(value)]
    else:
        slots = [name for each in kind.__mro__ for name in getattr(each, "__slots__", ())]
        parts = [*getattr(value, "__dict__", {}).items()]
        parts += [getattr(value, name, None) for name in slots if not name.startswith("__")]
    held = b"".join(_spell_held(part, doubts, depth) for part in parts[:_MOST_PARTS])
    return spell((full_name(kind), held))
