"""What counts of each value that the walk in `reach` meets.

The application's functions and classes get a number, and are queued for the walk to define. Plain
data and models count by their content, the application's other objects by the arguments that they
keep, and a library's by what `library_values` finds, and by the application's code that they were
given. The rest, such as a lock, count only by their class, since what they hold differs between
processes. Nothing counts that is `state`.
"""

from __future__ import annotations

import os
from abc import abstractmethod
from collections import defaultdict, deque
from functools import partial
from types import BuiltinFunctionType, FunctionType
from typing import Any

from hotset.caches.memoize.identity import inert, library_values, models
from hotset.caches.memoize.identity.application import Application, Namespace, folders_of
from hotset.caches.memoize.identity.bytecode import summary_of
from hotset.caches.memoize.identity.descriptions import Describer, joined
from hotset.caches.memoize.identity.state import State

_MOST_DEFINITIONS = 10_000  # the nearest ones; the rest count by their names
_DEEPEST_WRAPPING = 64
# Any other subclass of a container, such as a cache, may change when it is read.
_PLAIN_CONTAINERS = frozenset({
    "builtins.dict", "builtins.list", "builtins.set", "collections.Counter",
    "collections.OrderedDict", "collections.defaultdict", "collections.deque",
})  # fmt: skip


class ConstantDescriber(Describer):
    """Describes values as constants.

    Attributes:
        queue: The application's functions and classes, in the order in which they were met.
    """

    def __init__(self, application: Application, state: State) -> None:
        super().__init__()
        self.queue: list[Any] = []
        self._application, self._state = application, state
        self._namespace: Namespace = {}  # of the definition in hand
        self._folders: dict[int, list[tuple[str, int]]] = {}
        self._relations: list[tuple[str, object]] = []  # of the classes met, to other classes

    @abstractmethod
    def _annotation(self, annotation: object) -> str: ...

    def _function(self, function: FunctionType) -> str:
        if self._is_own_function(function):
            return self._numbered(function)
        code = function.__code__
        label = summary_of(code).fingerprint if code.co_name == "<lambda>" else code.co_qualname
        parts = [
            self.describe(each)
            for each in inert.called_by(function)
            if self._leads_to_own_code(each)
        ]
        return joined(label, [inert.name_of(function), *parts])

    def _class(self, kind: type) -> str:
        self._relations += models.reverse_relations_of(kind)
        if self._application.has_class(kind):
            return self._numbered(kind)
        arguments = models.made_from(kind)
        return self._all(inert.name_of(kind), [arguments]) if arguments else inert.name_of(kind)

    def _numbered(self, thing: object) -> str:
        if len(self.queue) >= _MOST_DEFINITIONS:
            return inert.name_of(thing)
        self.queue.append(thing)
        return f"#{len(self.queue)}"

    def _object(self, value: object) -> str:
        kind = type(value)
        label = self.describe(kind)
        if (arguments := models.type_arguments(value)) is not None:
            parts = [self._annotation(each) for each in arguments]
            # `typing` keeps whichever order it saw first, in any module.
            is_unordered = "Union" in label or "Literal" in label
            return joined(label, sorted(parts) if is_unordered else parts)
        return self._named(joined(label, self._code_behind(value)), self._constant_fields(value))

    def _code_behind(self, value: object) -> list[str]:
        """The application's code that an object wraps, or that a library's object was made with."""
        if wrapped := list(filter(self._leads_to_own_code, inert.wrapped_by(value))):
            return [self.describe(each) for each in wrapped]
        if self._application.has_class(type(value)):
            return []
        held = inert.attributes_of(value)
        names = [name for name in held if self._is_own_definition(held[name])]
        kept = names and sorted(self._arguments_kept_by(value, by_libraries=True).keys() & names)
        return [self.describe(held[name]) for name in kept]

    def _is_own_definition(self, value: object) -> bool:
        """Whether it is the application's function or class, or a type such as `list[Item]`."""
        if (arguments := models.type_arguments(value)) is not None:
            return any(map(self._is_own_definition, arguments))
        is_definition = inert.is_class(value) or type(value) is FunctionType
        return is_definition and self._leads_to_own_code(value)

    def _constant_fields(self, value: object) -> dict[str, Any]:
        """A package's own code could change its models unseen, unless they are frozen."""
        if self._state.has_object(value):
            return {}
        kind = type(value)
        lineage, is_own = self._lineage(kind), self._application.has_class(kind)
        is_plain = is_own or models.is_namespace(lineage) or models.is_frozen(kind)
        if (fields := models.fields_of(value, lineage) if is_plain else None) is None:
            fields = library_values.known_parts_of(value, lineage)
            fields = fields or ({} if is_own else library_values.compared_parts_of(value))
            fields |= self._arguments_kept_by(value, by_libraries=False)
        return {name: fields[name] for name in fields if not self._state.has_attribute(value, name)}

    def _arguments_kept_by(self, value: object, *, by_libraries: bool) -> dict[str, Any]:
        """What an instance was made with. What it made for itself may be a token or a time."""
        names: set[str] = set()
        for base in inert.mro_of(type(value)):
            method = inert.members_of(base).get("__init__")
            if type(method) is FunctionType and (by_libraries or self._is_own_function(method)):
                names |= summary_of(method.__code__).kept_arguments
        return {name: each for name, each in inert.attributes_of(value).items() if name in names}

    def _admits_mutable(self, value: object) -> bool:
        is_container = issubclass(type(value), list | dict | set | deque)
        is_plain = not is_container or inert.name_of(type(value)) in _PLAIN_CONTAINERS
        return is_plain and not self._state.has_object(value)

    def _mutable(self, value: Any) -> str:
        if type(value) is not defaultdict:
            return super()._mutable(value)
        entries = self._dict(defaultdict, library_values.entries_given_to(value))
        return self._all(entries, [value.default_factory])

    def _text(self, text: str) -> str:
        """Put a mark in the place of the application's folder, which may differ in each deploy."""
        if os.sep not in text:
            return text
        if (folders := self._folders.get(id(self._namespace))) is None:
            folders = self._folders[id(self._namespace)] = folders_of(self._namespace)
        for folder, height in folders:
            quoted = repr(folder)[1:-1]
            for end in repr(os.sep)[1:-1], "'", '"':
                text = text.replace(quoted + end, f"\0{height}{end}")
        return text

    def _as_code(self, value: Any) -> str | None:
        """Describe only the code in a value, or return None if it is mere data."""
        kind = type(value)
        if inert.is_bound_method(value):
            return self._all("method", [value.__func__, _class_of(value.__self__)])
        if kind is BuiltinFunctionType and not inert.is_module(value.__self__):
            return self._all("builtin", [value.__name__, _class_of(value.__self__)])
        if (
            kind is FunctionType
            or kind is BuiltinFunctionType
            or issubclass(kind, type | partial)
            or inert.is_module(value)
            or models.type_arguments(value) is not None
        ):
            return self.describe(value)
        behind = self._code_behind(value)
        if behind or callable(value) or self._application.has_class(kind):
            return joined("instance", [self.describe(kind), *behind])
        return None

    def _is_own_function(self, function: FunctionType) -> bool:
        """The methods that attrs writes hold a hash, which differs between processes."""
        doc = function.__doc__
        is_from_attrs = type(doc) is str and doc.startswith("Method generated by attrs")
        return not is_from_attrs and self._application.has_module(function.__globals__)

    def _leads_to_own_code(self, value: Any, depth: int = _DEEPEST_WRAPPING) -> bool:
        """Whether it is the application's code, or a package's wrapper around some."""
        if inert.is_class(value):
            return self._application.has_class(value)
        if type(value) is FunctionType:
            is_own, inner = self._is_own_function(value), inert.called_by(value)
        else:
            is_own, inner = self._application.has_class(type(value)), inert.wrapped_by(value)
        if is_own or not (inner and depth):
            return is_own
        share = (depth - 1) // len(inner)  # so that the whole search is bounded
        return any(self._leads_to_own_code(each, share) for each in inner)


def _class_of(owner: Any) -> object:
    return owner if inert.is_class(owner) else type(owner)
