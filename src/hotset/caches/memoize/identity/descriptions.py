"""From a value to text that is the same in every process, without running the value's code.

Different values must have different descriptions. So each names its type, text is quoted, and
parts are bracketed. Nothing goes by an address or by `hash`, and the members of a set are sorted.
A long description is replaced by its digest.

`Describer` knows plain data. Its subclasses say what counts of functions, classes and other
objects.
"""

from __future__ import annotations

from _blake2 import blake2b
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from functools import partial
from types import (
    BuiltinFunctionType,
    FunctionType,
    MappingProxyType,
    MethodDescriptorType,
    WrapperDescriptorType,
)
from typing import Any

from hotset.caches.loading.interruptions import is_from_signal_handler
from hotset.caches.memoize.identity import inert

_SCALARS = frozenset(map(id, (type(None), type(...), bool, int, float, complex, str, bytes)))
_LONGEST = 200  # characters of a description
_DEEPEST = 40  # values within values, which must leave room on the stack
_DATA_LIBRARIES = ("numpy", "pandas", "polars", "pyarrow", "array")

# Immutable classes, by what gives their content.
_BY_REDUCE = frozenset({
    "builtins.range", "builtins.slice", "datetime.date", "datetime.datetime", "datetime.time",
    "datetime.timedelta", "decimal.Decimal", "operator.attrgetter", "operator.itemgetter",
})  # fmt: skip
_BY_REPR = frozenset({
    "builtins.bytes", "builtins.complex", "builtins.float", "builtins.int", "builtins.str",
    "datetime.timezone", "zoneinfo.ZoneInfo",
})  # fmt: skip
_BY_ATTRIBUTES = {
    "enum.Enum": ("_name_", "_value_"),
    "fractions.Fraction": ("_numerator", "_denominator"),
    "re.Pattern": ("pattern", "flags"),
    "sqlalchemy.sql.elements.TextClause": ("text",),
    "string.Template": ("template",),
    "uuid.UUID": ("int",),
}


def digest_of(text: str | bytes) -> str:
    data = text.encode(errors="surrogatepass") if isinstance(text, str) else text
    return blake2b(data, digest_size=16).hexdigest()


def joined(label: str, parts: Iterable[str]) -> str:
    text = f"{label}({','.join(parts)})"
    return text if len(text) <= _LONGEST else digest_of(text)


def is_scalar(value: object) -> bool:
    return id(type(value)) in _SCALARS


def describe_scalar(value: object) -> str:
    return hex(value) if type(value) is int else repr(value)  # which refuses a very long int


class Describer(ABC):
    """Describes values. One that it meets again, even within itself, is not looked at again."""

    def __init__(self) -> None:
        self._described: dict[int, tuple[str, object]] = {}  # the value, to keep its id its own
        self._lineages: dict[int, dict[str, type]] = {}
        self._depth = 0

    @abstractmethod
    def _function(self, function: FunctionType) -> str: ...

    @abstractmethod
    def _class(self, kind: type) -> str: ...

    @abstractmethod
    def _object(self, value: object) -> str:
        """For a value that is not plain data."""

    @abstractmethod
    def _admits_mutable(self, value: object) -> bool:
        """Whether the contents of a list, dict, set or array are to count."""

    def _too_deep(self) -> str:
        return "..."

    def _text(self, text: str) -> str:
        """A subclass may take out of any text what must not count."""
        return text

    def describe(self, value: object) -> str:
        if is_scalar(value):
            return self._text(describe_scalar(value))
        if found := self._described.get(id(value)):
            return found[0]
        if self._depth >= _DEEPEST:
            return self._too_deep()
        self._described[id(value)] = f"cycle({self._depth})", value
        self._depth += 1
        text = self._code(value) or self._data(value) or self._object(value)
        self._depth -= 1
        self._described[id(value)] = text, value
        return text

    def _all(self, label: str, values: Iterable[object]) -> str:
        return joined(label, [self.describe(each) for each in values])

    def _named(self, label: str, values: dict[str, Any]) -> str:
        return joined(label, [f"{name}={self.describe(values[name])}" for name in sorted(values)])

    def _lineage(self, kind: type) -> dict[str, type]:
        """A class and its bases, by their names."""
        if (found := self._lineages.get(id(kind))) is None:
            found = {inert.name_of(each): each for each in inert.mro_of(kind)}
            self._lineages[id(kind)] = found
        return found

    def _code(self, value: Any) -> str | None:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if inert.is_class(value):
            return self._class(value)
        if inert.is_module(value):
            return self._all("module", [inert.namespace_of(value).get("__name__")])
        if inert.is_bound_method(value):
            return self._all("method", [value.__func__, value.__self__])
        if kind is BuiltinFunctionType:
            return self._all("builtin", [value.__name__, value.__module__, value.__self__])
        if kind is MethodDescriptorType or kind is WrapperDescriptorType:
            return self._all("builtin", [value.__name__, value.__objclass__])
        if issubclass(kind, partial):
            held = inert.attributes_of(value)
            keywords = self._named("", held["keywords"])
            return self._all(f"partial{keywords}", [held["func"], held["args"]])
        return None

    def _data(self, value: Any) -> str | None:
        kind = type(value)
        if kind is MappingProxyType:
            return self.describe(inert.proxied_by(value))
        if issubclass(kind, tuple):
            return self._sequence(kind, list(tuple.__iter__(value)))
        if issubclass(kind, frozenset):
            return self._set(kind, list(frozenset.__iter__(value)))
        if issubclass(kind, list | dict | set | bytearray | deque):
            return self._mutable(value) if self._admits_mutable(value) else self.describe(kind)
        if inert.module_name_of(kind).partition(".")[0] in _DATA_LIBRARIES:
            return self._array(value)
        return self._immutable(value)

    def _mutable(self, value: Any) -> str:
        kind = type(value)
        if issubclass(kind, list):
            return self._sequence(kind, list.copy(value))
        if issubclass(kind, deque):
            return self._sequence(kind, list(deque.__iter__(value)))
        if issubclass(kind, set):
            return self._set(kind, list(set.copy(value)))
        if issubclass(kind, bytearray):
            return self._all("", [kind, bytes(bytearray.copy(value))])
        return self._dict(kind, list(dict.items(value)))

    def _dict(self, kind: type, items: list[tuple[object, object]]) -> str:
        if all(callable(each) for _, each in items):
            items.sort(key=_place_in_registry)
        return self._sequence(kind, [each for item in items for each in item])

    def _sequence(self, kind: type, items: list[object]) -> str:
        if _SCALARS.issuperset(map(id, map(type, items))):  # a large table, most often
            parts = [self._text(",".join(map(describe_scalar, items)))]
            return joined(self.describe(kind), parts)
        return self._all(self.describe(kind), items)

    def _set(self, kind: type, items: list[object]) -> str:
        """They are described in a fixed order too, since a subclass may number what it meets."""
        items.sort(key=_sort_key)
        return joined(self.describe(kind), sorted(map(self.describe, items)))

    def _array(self, value: Any) -> str | None:
        """Arrays and frames are digested whole, as they are when they are arguments."""
        from hotset.caches.memoize.keys.stable_keys import encode  # slow to import
        from hotset.caches.memoize.keys.stand_ins import rule_for

        name = inert.name_of(type(value))
        if name == "numpy.memmap" or not rule_for(type(value)).stand_in:  # which may be vast
            return None
        if not self._admits_mutable(value):
            return self.describe(type(value))
        if name == "numpy.ndarray" and value.dtype.hasobject:
            return self._all("array", [value.shape, value.tolist()])
        try:
            return digest_of(encode(value))
        except Exception as error:  # whatever the library raises for content that it cannot give
            if is_from_signal_handler(error):
                raise
            return None

    def _immutable(self, value: Any) -> str | None:
        """The methods called are those of a known base class, never those of a subclass."""
        kind = type(value)
        lineage = self._lineage(kind)
        for name in _BY_ATTRIBUTES.keys() & lineage.keys():
            held = inert.attributes_of(value)
            return self._all(self.describe(kind), map(held.get, _BY_ATTRIBUTES[name]))
        for name, base in lineage.items():
            members = inert.members_of(base)
            if name in _BY_REDUCE and not inert.is_written_in_python(base):
                return self._all(self.describe(kind), members["__reduce__"](value)[1])
            if name in _BY_REPR:
                return self._all("", [kind, members["__repr__"](value)])
        if inert.module_name_of(kind).partition(".")[0] == "pathlib" and "__fspath__" in dir(kind):
            return self._all("path", [str(value)])
        return None


def _place_in_registry(item: tuple[object, Any]) -> tuple[str, str]:
    """Modules may fill a dict of code as they are imported, so only each one's order counts."""
    key, value = item
    is_named = inert.is_class(value) or type(value) is FunctionType
    if is_named and "<locals>" not in inert.name_of(value):
        return inert.module_name_of(value), ""
    return "", _sort_key(key)  # nothing tells which module made it


def _sort_key(value: Any) -> str:
    if is_scalar(value):
        return describe_scalar(value)
    if type(value) is tuple:
        return joined("", map(_sort_key, value))
    is_named = inert.is_class(value) or type(value) is FunctionType
    return inert.name_of(value if is_named else type(value))
