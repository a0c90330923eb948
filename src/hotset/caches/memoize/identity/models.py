"""Where libraries keep a class's fields, an instance's values and a type's arguments.

None of the libraries is imported. Only what the definition gives is taken, and nothing that a
library works out when it is first needed, which would depend on what has run.
"""

from __future__ import annotations

import gc
from collections.abc import Collection, Iterator
from types import FunctionType
from typing import Any

from hotset.caches.memoize.identity import inert

_PYDANTIC_MODELS = ("pydantic.main.BaseModel", "pydantic.v1.main.BaseModel")
_DJANGO_RELATIONS = "django.db.models.fields.related_descriptors"

# A member of a class, and the attributes that lead from it to a list or a dict of fields
_FIELD_LISTS = (
    ("__dataclass_fields__",),
    ("__attrs_attrs__",),
    ("__pydantic_fields__",),
    ("__fields__",),  # pydantic 1
    ("_declared_fields",),  # Django REST framework and marshmallow
    ("_meta", "local_fields"),  # Django
    ("_meta", "local_many_to_many"),
    ("_meta", "local_managers"),
    ("__table__", "_columns", "_collection"),  # SQLAlchemy
)
_FIELD_OPTIONS = (
    "alias", "child", "converter", "default", "default_factory", "exclude", "max_length",
    "metadata", "name", "null", "serialization_alias", "source", "validation_alias", "validator",
)  # fmt: skip
# Members with such names are otherwise a library's own business.
_DECLARATIONS = (
    "__optional_keys__", "__orig_bases__", "__slots__", "__tablename__", "_field_defaults",
    "_fields", "_member_map_",
)  # fmt: skip
_OF_STRUCTS = ("__struct_defaults__", "__struct_encode_fields__")  # which the metaclass holds

_TYPING_MODULES = ("typing", "typing_extensions", "annotationlib")
_TYPING_CLASSES = ("types.GenericAlias", "types.UnionType")
_TYPING_PARTS = ("__origin__", "__metadata__", "__supertype__", "__forward_arg__", "__arg__")


def fields_of(value: object, lineage: Collection[str]) -> dict[str, Any] | None:
    """The fields' values, if it is an instance of a model. `lineage` names its class's bases."""
    kind = type(value)
    own = inert.members_of(kind)
    if is_namespace(lineage):
        return inert.attributes_of(value)
    if any(name in lineage for name in _PYDANTIC_MODELS):
        names = [*_as_dict(own.get("__pydantic_fields__", own.get("__fields__")))]
        names += "__pydantic_extra__", "__pydantic_private__"
    elif "__dataclass_fields__" in own:
        names = [*_as_dict(own["__dataclass_fields__"])]
    elif "__attrs_attrs__" in own:
        names = [inert.follow(each, "name") for each in tuple.__iter__(own["__attrs_attrs__"])]
    elif "msgspec.Struct" in lineage:
        names = list(inert.follow(kind, "__struct_fields__") or ())
    else:
        return None
    held = inert.attributes_of(value)
    return {name: held[name] for name in names if name in held}


def is_namespace(lineage: Collection[str]) -> bool:
    return "types.SimpleNamespace" in lineage or "argparse.Namespace" in lineage


def is_frozen(model: type) -> bool:
    """A model that can be hashed by its fields is taken to be."""
    return type(inert.members_of(model).get("__hash__")) is FunctionType


def declarations_of(kind: type) -> Iterator[tuple[str, object]]:
    """What a class declares through a library: its fields with their options, or its members."""
    own = inert.members_of(kind)
    yield from ((name, own[name]) for name in _DECLARATIONS if name in own)
    if "msgspec.Struct" in map(inert.name_of, inert.mro_of(kind)):
        yield from ((name, inert.follow(kind, name)) for name in _OF_STRUCTS)
    if options := _as_dict(inert.follow(own.get("_meta"), "original_attrs")):  # Django's
        yield "Meta", options
    for member, *path in _FIELD_LISTS:
        if member in own:
            yield member, [(name, *_options_of(each)) for name, each in _listed(own[member], path)]


def reverse_relations_of(kind: type) -> Iterator[tuple[str, object]]:
    """The attributes that Django adds for other models' keys to this one, with those models."""
    own = dict(inert.members_of(kind))
    if "_meta" in own:
        for name in sorted(own):
            if inert.module_name_of(type(own[name])).startswith(_DJANGO_RELATIONS):
                held = inert.attributes_of(own[name])
                if relation := held.get("rel", held.get("related")):
                    yield name, inert.follow(relation, "field", "model")


def _listed(holder: object, path: list[str]) -> list[tuple[object, object]]:
    fields = inert.follow(holder, *path)
    if issubclass(type(fields), dict):
        return list(dict.items(fields))
    for sequence in list, tuple:
        if issubclass(type(fields), sequence):
            return [(None, each) for each in sequence.__iter__(fields)]
    return []


def _options_of(field: Any) -> tuple[object, ...]:
    if type(field) is tuple:  # SQLAlchemy's, of a name and a column
        return (field[0],)
    held = inert.attributes_of(field)
    options = {name: held[name] for name in _FIELD_OPTIONS if name in held}
    return type(field), options, inert.follow(held.get("remote_field"), "model")


def made_from(kind: type) -> object:
    """What a package made a class of its own from: pydantic's `Page[Item]`, or Django's manager."""
    own = inert.members_of(kind)
    if "_queryset_class" in own:
        return (own["_queryset_class"],)
    return _as_dict(own.get("__pydantic_generic_metadata__")).get("args", ())


def type_arguments(value: object) -> list[object] | None:
    """The parts of a type such as `list[Item] | None`, or None if the value is not one."""
    kind = type(value)
    name = inert.name_of(kind)
    if inert.module_name_of(kind) not in _TYPING_MODULES and name not in _TYPING_CLASSES:
        return None
    if name == "typing.TypeAliasType":  # whose value is worked out by a function, on demand
        return [each for each in gc.get_referents(value) if type(each) is FunctionType]
    held = inert.attributes_of(value)
    parts = [held[each] for each in _TYPING_PARTS if each in held]
    arguments = held.get("__args__")
    return [held.get("_name"), *parts, *(arguments if type(arguments) is tuple else ())]


def _as_dict(value: Any) -> dict[str, Any]:
    return value if type(value) is dict else {}
