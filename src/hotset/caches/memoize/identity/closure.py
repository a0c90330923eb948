"""The data that a function holds when it is decorated: its closure, or a partial's arguments.

It tells apart the functions that one factory makes. A function that is held counts by its name and
its own data, and not by its code, so that the description outlasts a deploy.

A description is *unstable* if what it describes can change, and *incomplete* if some of that could
not be seen, as the connection inside a C object cannot. Either way, two functions may then look
alike and differ, and `ordinals` tells them apart.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from types import CodeType, FrameType, FunctionType
from typing import Any

from hotset.caches.memoize.identity import inert, models
from hotset.caches.memoize.identity.bytecode import summary_of
from hotset.caches.memoize.identity.descriptions import Describer, joined

# What these packages' objects hold says nothing about a function's results.
_INFRASTRUCTURE = frozenset({
    "_contextvars", "_thread", "asyncio", "concurrent", "logging", "multiprocessing", "threading"
})  # fmt: skip
# Attributes by which a pool of connections tells its process or itself from others
_OF_THE_PROCESS = frozenset({"pid", "_pid", "_pool_id"})
# For objects other than models, so that a client's address counts, but not all that it leads to.
_DEEPEST_OBJECT, _MOST_OBJECTS = 4, 1000


class ClosureDescriber(Describer):
    """Describes one function's data.

    Attributes:
        held: The functions and classes that it has met, whose code is for `reach` to count.
    """

    def __init__(self) -> None:
        super().__init__()
        self.held: list[object] = []
        self.is_unstable = self.is_incomplete = False
        self._object_depth = self._objects = 0

    def _function(self, function: FunctionType) -> str:
        self.held.append(function)
        code, cells = function.__code__, inert.cells_of(function)
        cells.pop("__class__", None)  # which the name gives
        free = set(code.co_freevars) - {"__class__"}
        # Nothing leads to a local class while it is being defined, and it may hold anything.
        is_of_local_class = "." in code.co_qualname.partition("<locals>.")[2].split(">.")[-1]
        if is_of_local_class or free - cells.keys():
            self._note_incomplete()
        elif free and not free.isdisjoint(_reassigned_variables(function)):
            self.is_unstable = True
        parts = [inert.name_of(function), code.co_qualname, _script_of(function)]
        if code.co_name == "<lambda>":  # which has no name to go by
            parts += summary_of(code).fingerprint, self._named("", inert.defaults_of(function))
        return joined("function", [*parts, self._named("", cells)])

    def _class(self, kind: type) -> str:
        name = inert.name_of(kind)
        if inert.is_written_in_python(kind):
            self.held.append(kind)
            if not _is_importable(kind):
                self._note_incomplete()
        return name

    def _admits_mutable(self, value: object) -> bool:
        self.is_unstable = True
        return True

    def _too_deep(self) -> str:
        self._note_incomplete()
        return super()._too_deep()

    def _object(self, value: Any) -> str:
        kind = type(value)
        label, lineage = self.describe(kind), self._lineage(kind)
        package = inert.module_name_of(kind).partition(".")[0]
        if (arguments := models.type_arguments(value)) is not None:
            return self._all(label, arguments)
        if (fields := models.fields_of(value, lineage)) is not None:
            self.is_unstable |= not models.is_frozen(kind)
            return self._named(label, fields)
        if package in ("hotset", "functools") and (wrapped := inert.wrapped_by(value)):
            return self._all(label, wrapped)
        self.is_unstable = True
        if package in _INFRASTRUCTURE:
            return label
        if package == "hotset":
            self._note_incomplete()
            return self._all(label, [getattr(value, name, None) for name in ("name", "prefix")])
        if not all(map(inert.is_written_in_python, inert.mro_of(kind)[:-1])) or kind is object:
            self._note_incomplete()
        return self._attributes(label, value)

    def _attributes(self, label: str, value: object) -> str:
        self._objects += 1
        if self._object_depth >= _DEEPEST_OBJECT or self._objects > _MOST_OBJECTS:
            return self._too_deep()
        self._object_depth += 1
        held = inert.attributes_of(value)
        text = self._named(label, {name: held[name] for name in held.keys() - _OF_THE_PROCESS})
        self._object_depth -= 1
        return text

    def _note_incomplete(self) -> None:
        self.is_unstable = self.is_incomplete = True


def _script_of(function: FunctionType) -> str:
    """Every script is `__main__`, so its file's name counts too. A notebook has none."""
    names = function.__globals__
    if names.get("__name__") not in ("__main__", "__mp_main__"):
        return ""
    name = os.path.basename(names.get("__file__") or "")  # noqa: PTH119  # pathlib is slow to import
    return f"{names.get('__package__') or ''}/{name}"


def _is_importable(kind: type) -> bool:
    """A class of `__main__` is taken to be, since it may have been sent here from another's."""
    module = inert.module_name_of(kind)
    first, *rest = inert.name_of(kind).removeprefix(f"{module}.").split(".")
    if module == "__main__":
        return "<locals>" not in rest
    found: Any = inert.namespace_of(sys.modules.get(module)).get(first)
    for name in rest:
        found = inert.members_of(found).get(name) if inert.is_class(found) else None
    return found is kind


def _reassigned_variables(function: FunctionType) -> set[str]:
    """Those that it, a function beside it, or the rest of an enclosing function assigns."""
    code = function.__code__
    names = set(summary_of(code).nonlocals)
    for outer in _candidates_for_enclosing(function):
        if code.co_qualname.startswith(f"{outer.co_qualname}.<locals>."):
            lines = summary_of(outer).last_assigned
            names.update(name for name, line in lines.items() if line > code.co_firstlineno)
    return names


def _candidates_for_enclosing(function: FunctionType) -> Iterator[CodeType]:
    """A function does not refer to the one that made it, but that is running or is a global."""
    outermost = function.__globals__.get(function.__code__.co_qualname.partition(".")[0])
    if type(outermost) is FunctionType:
        yield outermost.__code__
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals is function.__globals__:
            yield frame.f_code
        frame = frame.f_back
