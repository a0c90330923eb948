"""Which of the names that a function reaches are state, and so must not count as constants.

`CALLS = []` looks like a constant, but what it holds depends on what has run. So a name is state if
the code that is reached assigns it, and an object is if that code changes it. Code that is not
reached is not asked: to the function, a table that others fill at import is a constant.

All of a class's methods are reached with it, whether or not anything calls them. So a plain setter,
which only stores its arguments, makes state only if the code that is reached names it.

A walk may count something before it meets the code that changes it. It is then made again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from functools import reduce
from types import FunctionType
from typing import Any

from hotset.caches.memoize.identity import inert
from hotset.caches.memoize.identity.bytecode import ITEM, Change, Reference, summary_of

_CONSTRUCTORS = ("__init__", "__new__", "__post_init__", "__attrs_post_init__", "model_post_init")
# What a method changes through `self` or `cls` is known by one of these and its class's name.
_OF_CLASS, _OF_INSTANCE = "class", "instance"
_MISSING = object()
_CONTAINERS = list, dict, set, bytearray, deque
# Libraries' classes that count by their content, with the methods that change it
_MUTATORS = {
    "configparser.RawConfigParser": (
        "add_section", "read", "read_dict", "read_file", "read_string", "remove_option",
        "remove_section", "set", "update",
    ),
    "django.utils.tree.Node": ("add", "negate"),
}  # fmt: skip


class State:
    """What is known to be state. Objects go by their ids, so it must not outlive its walks.

    Attributes:
        names: Every global and attribute that is named by the code that has been met.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self._by_setters: dict[str, set[Hashable]] = {}  # what each would make state, by its name
        self._known: set[Hashable] = set()
        self._counted: set[Hashable] = set()

    def was_counted(self) -> bool:
        """Whether anything that was taken for a constant, since the last call, has proved state."""
        counted, self._counted = self._counted, set()
        return not counted.isdisjoint(self._known)

    def has_object(self, value: object) -> bool:
        return self._has(id(value))

    def has_variable(self, owner: object, name: str) -> bool:
        """`owner` is a module's globals, or the function that closes over the variable."""
        return self._has((id(owner), name))

    def has_attribute(self, owner: Any, name: str) -> bool:
        """`owner` is a class or an instance."""
        is_class = inert.is_class(owner)
        kinds = inert.mro_of(type(owner)) + (inert.mro_of(owner) if is_class else ())
        scopes = ("", *(inert.name_of(each).rpartition(".")[2] for each in kinds))
        keys = [(_OF_CLASS if is_class else _OF_INSTANCE, scope, name) for scope in scopes]
        return any(map(self._has, [(id(owner), name), *keys]))

    def _has(self, key: Hashable) -> bool:
        if key in self._known:
            return True
        self._counted.add(key)
        return False

    def note_changes_by(self, function: FunctionType) -> None:
        summary = summary_of(function.__code__)
        self._known.update((id(function), name) for name in summary.nonlocals)
        variables = inert.defaults_of(function) | inert.cells_of(function)
        for reference, change in summary.changes:
            scope = function.__globals__ if reference.is_global else variables
            if reference.variable in scope and not _is_own_class(reference):
                self._note_change(scope, reference, change)
            elif reference.is_global and not reference.attributes:  # which it may yet assign
                self._known.add((id(scope), reference.variable))
            else:
                self._note_change_by_method(function, reference, change)
        for reference in summary.reads:
            self._note_library_method(function.__globals__, reference)
        self.names |= summary.names
        for name in self.names & self._by_setters.keys():
            self._known |= self._by_setters.pop(name)

    def _note_library_method(self, scope: dict[str, object], reference: Reference) -> None:
        """Such as `CONFIG.read(path)`. Other objects' methods of that name change nothing."""
        *path, method = reference.variable, *reference.attributes
        for name, methods in _MUTATORS.items():
            if path and method in methods:
                value = reduce(_attribute_of, path[1:], scope.get(path[0]))
                if name in map(inert.name_of, inert.mro_of(type(value))):
                    self._known.add(id(value))

    def _note_change(self, scope: dict[str, object], reference: Reference, change: Change) -> None:
        owner: object = scope
        name, value = reference.variable, scope.get(reference.variable)
        for attribute in reference.attributes:
            if attribute == ITEM:
                change = Change.ITEM
                break
            owner = inert.namespace_of(value) if inert.is_module(value) else value
            name, value = attribute, _attribute_of(value, attribute)
        if change is Change.ASSIGNMENT:
            self._known.add((id(owner), name))
        elif change is Change.ITEM or issubclass(type(value), _CONTAINERS):
            self._known.add(id(value))

    def _note_change_by_method(
        self, function: FunctionType, reference: Reference, change: Change
    ) -> None:
        """Such as `self.seen.add(x)`, `cls.count += 1` or `type(self).count += 1`."""
        names = [each for each in reference.attributes if each != "__class__"]
        if not names or reference.variable not in ("self", "cls", "__class__"):
            return
        code = function.__code__
        scope = code.co_qualname.rpartition(".")[0].rpartition(".")[2].replace("<locals>", "")
        is_on_instance = reference.variable == "self" and not _is_own_class(reference)
        is_assignment = is_on_instance and change is Change.ASSIGNMENT and len(names) == 1
        if not (is_on_instance and code.co_name in _CONSTRUCTORS):
            is_setter = is_assignment and names[0] in summary_of(code).kept_arguments
            if is_setter and not code.co_name.endswith("__"):
                self._by_setters.setdefault(code.co_name, set()).add(
                    (_OF_INSTANCE, scope, names[0])
                )
            else:
                self._known.add((_OF_INSTANCE, scope, names[0]))
        if not is_assignment:
            self._known.add((_OF_CLASS, scope, names[0]))


def _is_own_class(reference: Reference) -> bool:
    return "__class__" in (reference.variable, *reference.attributes)


def _attribute_of(value: Any, name: str) -> object:
    if inert.is_class(value):
        return inert.inherited(value, name)
    found = inert.attributes_of(value).get(name, _MISSING)
    return inert.inherited(type(value), name) if found is _MISSING else found
