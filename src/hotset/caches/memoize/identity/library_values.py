"""What counts of a constant whose class is a library's, such as a network, a query or a client.

A library's object also holds caches, counters and connections, which depend on what has run. So
only the parts that say which value it is are taken:

- A class that is hashed and compared by value names those parts itself, in its `__eq__`.
- Django's objects keep the arguments that they were made with, and SQLAlchemy's list their parts.
- A few other classes are known by name.

Any other object counts only by its class. None of the libraries is imported.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from types import FunctionType, MemberDescriptorType
from typing import Any

from hotset.caches.memoize.identity import inert
from hotset.caches.memoize.identity.bytecode import literals_returned_by
from hotset.caches.memoize.identity.descriptions import describe_scalar, is_scalar

Parts = dict[str, Any]

_ATTRIBUTES = {
    "configparser.RawConfigParser": ("_defaults", "_sections"),
    "httpx.URL": ("_uri_reference",),
    "httpx._client.BaseClient": ("_base_url",),
    "sqlalchemy.engine.base.Engine": ("url",),
    "sqlalchemy.ext.asyncio.engine.AsyncEngine": ("sync_engine",),
}
# These are written in C, and are asked only if no other package has subclassed them.
_GETTERS: dict[str, Callable[[Any], object]] = {
    "decimal.Context": lambda context: repr(context).partition(", flags=")[0],
    "pandas._libs.tslibs.offsets.BaseOffset": lambda step: (step.n, step.normalize, step.kwds),
    "pydantic_core._pydantic_core.MultiHostUrl": str,
    "pydantic_core._pydantic_core.Url": str,
}
# An attribute with one of these in its name is filled in later, or goes by the order of imports.
_BOOKKEEPING = ("cache", "counter", "hash")
_EMPTY_BY_DEFAULT = frozenset(map(id, (bool, bytes, dict, float, int, list, set, str, tuple)))


def known_parts_of(value: object, lineage: dict[str, type]) -> Parts:
    """`lineage` has the value's class and its bases, by their names."""
    held, package = inert.attributes_of(value), _package_of(type(value))
    for name, base in lineage.items():
        if name in _ATTRIBUTES:
            return _without_credentials({each: held.get(each) for each in _ATTRIBUTES[name]})
        if name in _GETTERS and _package_of(base) == package:
            return {"value": _GETTERS[name](value)}
    if "_constructor_args" in held:
        return {"arguments": held["_constructor_args"]}
    if "sqlalchemy.sql.elements.ClauseElement" in lineage:
        return _parts_of_sql(held.get("_Annotated__element", value))
    return {}


def compared_parts_of(value: object) -> Parts:
    """The attributes that its `__eq__` names, if it is hashed by value."""
    held = inert.attributes_of(value)
    names = [name for name in _compared_by(type(value)) if name in held]
    return {name: held[name] for name in names if not _is_worked_out_later(type(value), name)}


def entries_given_to(table: defaultdict[Any, Any]) -> list[tuple[object, object]]:
    """Reading a `defaultdict` adds entries, so those that hold its default are left out.

    If only running its factory would tell the default, all of them are.
    """
    factory, entries = inert.follow(table, "default_factory"), list(dict.items(table))
    if factory is None:
        return entries
    if id(factory) in _EMPTY_BY_DEFAULT:
        default = factory()
    elif type(factory) is FunctionType and (literals := literals_returned_by(factory.__code__)):
        default = literals[0]
    else:
        return []
    return [(key, each) for key, each in entries if not _is_same(each, default)]


def _is_same(value: Any, default: Any) -> bool:
    if value is default or type(value) is not type(default):
        return value is default
    if is_scalar(value):
        return describe_scalar(value) == describe_scalar(default)
    return not (value or default)


def _package_of(kind: type) -> str:
    return inert.module_name_of(kind).partition(".")[0]


def _without_credentials(parts: Parts) -> Parts:
    """Each worker may have its own for one database."""
    if inert.name_of(type(url := parts.get("url"))) == "sqlalchemy.engine.url.URL":
        return {name: getattr(url, name) for name in ("drivername", "host", "port", "database")}
    return parts


def _compared_by(kind: type) -> Iterator[str]:
    """One that cannot be hashed may change, and one with `__getattr__` may be a lazy proxy."""
    is_hashed_by_value = type(inert.inherited(kind, "__hash__")) is FunctionType
    if is_hashed_by_value and inert.inherited(kind, "__getattr__") is None:
        for base in inert.mro_of(kind):
            if type(method := inert.members_of(base).get("__eq__")) is FunctionType:
                yield from method.__code__.co_names


def _is_worked_out_later(kind: type, name: str) -> bool:
    """A descriptor other than a slot's may be a cached property."""
    member = type(inert.inherited(kind, name))
    is_cached = member is not MemberDescriptorType and inert.inherited(member, "__get__")
    return bool(is_cached) or any(word in name for word in _BOOKKEEPING)


def _parts_of_sql(element: object) -> Parts:
    kind, held = type(element), inert.attributes_of(element)
    listed = inert.inherited(kind, "_traverse_internals")
    names = [name for name, _ in listed if name in held] if type(listed) is list else []
    parts = {
        name: held[name]
        for name in names
        if not _is_worked_out_later(kind, name)
        and not inert.name_of(type(held[name])).endswith("._anonymous_label")  # has an address
    }
    if "fullname" in held:  # a table
        columns = inert.follow(element, "_columns", "_collection") or ()
        parts["columns"] = [column[0] for column in columns]
    return parts
