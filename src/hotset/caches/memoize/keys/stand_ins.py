"""What identifies a value that is neither plain nor a built-in container.

A stand-in is simpler data that takes a value's place in a key: a model's fields, or a digest of an
array. Every cache uses the same ones, and a key also holds the value's type. A stand-in must differ
whenever two values could give different results, even if they are equal, as `Decimal("2.5")` and
`Decimal("2.500")` are. If it differs needlessly, that only costs a miss.

Other libraries' types are known by their names, so that none of them is ever imported here.
"""

from __future__ import annotations

import datetime
import weakref
from collections.abc import Callable
from functools import partial
from operator import attrgetter, methodcaller
from types import FunctionType
from typing import Any, TypeVar

from hotset.caches.memoize.keys.instances import forget_instances_of

T = TypeVar("T")
StandIn = Callable[[Any], object]

_DATA_LIBRARIES = frozenset({"array", "numpy", "pandas", "polars", "pyarrow"})
# Keys are made of these without asking for a stand-in.
_BUILT_IN = (int, float, bool, str, bytes, bytearray, type(None), tuple, list, dict, set, frozenset)

_BY_NAME: dict[str, StandIn] = {  # of a package, and of a class or one of its bases there
    "builtins.complex": repr,
    "builtins.range": repr,
    "builtins.slice": attrgetter("start", "stop", "step"),
    "collections.Counter": lambda value: list(value.items()),
    "collections.defaultdict": lambda value: list(value.items()),
    "collections.deque": lambda value: (value.maxlen, list(value)),
    "decimal.Decimal": str,
    "ipaddress._IPAddressBase": str,
    "pydantic._BaseMultiHostUrl": str,
    "pydantic._BaseUrl": str,
    "pydantic._SecretBase": methodcaller("get_secret_value"),
    "pydantic_core.MultiHostUrl": str,
    "pydantic_core.Url": str,
    "re.Pattern": attrgetter("pattern", "flags"),
    "uuid.UUID": attrgetter("int"),
    "zoneinfo.ZoneInfo": repr,
}

_registered: dict[type, StandIn] = {}


class TypeRule:
    """How one type's values are keyed.

    Attributes:
        stand_in: Gives a value's stand-in, or is None if the type has none.
        local_stand_in: The same for a Cache, which keys a value that has none by its own equality.
        is_chosen: The application chose it, by `register_key` or `__cache_key__`.
        is_by_identity: Its values are equal only to themselves. A Cache keys them so, unless a
            stand-in was chosen.
        has_own_equality: Its author wrote its `__eq__`, which may know of more than its stand-in
            does. A Cache goes by both.
    """

    def __init__(self, kind: type) -> None:
        chosen = _chosen(kind)
        self.is_chosen = chosen is not None
        self.stand_in = chosen or _of_standard_type(kind) or _of_data(kind)
        self.is_by_identity = self.stand_in is None and _is_hashed_by_identity(kind)
        self.stand_in = self.stand_in or _of_model(kind)
        self.local_stand_in = None if self.is_by_identity else self.stand_in
        self.local_stand_in = self.local_stand_in or _of_container(kind)
        self.has_own_equality = not self.is_chosen and _has_own_equality(kind)
        self._forgetting = weakref.ref(kind, partial(rules.pop, id(kind)))


# By the type's address, so that a class made on the fly can be freed. Native code reads it.
rules: dict[int, TypeRule] = {}


def rule_for(kind: type) -> TypeRule:
    return rules.get(id(kind)) or rules.setdefault(id(kind), TypeRule(kind))


def register_key(kind: type[T], function: Callable[[T], object]) -> None:
    """Say what identifies a type's values when they are arguments of a memoized function.

    It applies to subclasses too, and to a method's `self`. A class of your own can have a method
    `__cache_key__(self)` instead.

    Args:
        kind: The type.
        function: Takes a value, and returns what identifies it: anything that could be an argument.

    Raises:
        TypeError: `kind` is not a class, or is one of Python's plain types or containers; or
            `function` cannot be called.
    """
    if not isinstance(kind, type):
        raise TypeError(f"register_key takes a class first, not {kind!r}")
    if kind in _BUILT_IN or kind is object:
        raise TypeError(f"the key of {kind.__name__} cannot be changed. Give @cached a key=.")
    if not callable(function):
        raise TypeError(f"register_key takes a function of the value, not {function!r}")
    _registered[kind] = function
    rules.clear()
    forget_instances_of(kind)


def _chosen(kind: type) -> StandIn | None:
    """The nearest class's choice. If it has made both, a registration beats its own method."""
    for base in kind.__mro__:
        if type(base).__hash__ is not None and base in _registered:
            return _registered[base]
        if "__cache_key__" in vars(base):
            return lambda value: value.__cache_key__()
    return None


def _is_hashed_by_identity(kind: type) -> bool:
    return next(each for each in kind.__mro__ if "__hash__" in vars(each)) is object


def _has_own_equality(kind: type) -> bool:
    """Not the one that dataclasses, attrs or pydantic gives it. It must be hashable too."""
    method = kind.__eq__
    if kind.__hash__ is None or type(method) is not FunctionType:
        return False
    code = method.__code__
    is_generated = "__create_fn__" in code.co_qualname or code.co_filename.startswith("<attrs")
    return not is_generated and method.__module__.partition(".")[0] not in ("pydantic", "uuid")


def _of_standard_type(kind: type) -> StandIn | None:
    """A subclass from elsewhere has none, since it may hold more, unless it is a datetime's."""
    if issubclass(kind, datetime.datetime | datetime.time) and not _is_from(kind, "pandas"):
        return moment
    package = str(kind.__module__).partition(".")[0]
    names = (f"{package}.{base.__name__}" for base in kind.__mro__ if _is_from(base, package))
    return next((_BY_NAME[name] for name in names if name in _BY_NAME), None)


def moment(value: datetime.datetime | datetime.time) -> str:
    """With its time zone, since one instant has many local times."""
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return f"{value.isoformat()} {value.fold} {zone or value.tzname()}"


def _is_from(kind: type, package: str) -> bool:
    return str(kind.__module__).partition(".")[0] == package


def _of_data(kind: type) -> StandIn | None:
    """A subclass from elsewhere has none, since it may hold more, such as a unit."""
    if kind is memoryview or str(kind.__module__).partition(".")[0] in _DATA_LIBRARIES:
        from hotset.caches.memoize.keys.data_keys import stand_in_for  # slow to import

        return stand_in_for(kind, moment)
    return None


def _of_model(kind: type) -> StandIn | None:
    """A plain subclass of a dataclass or an attrs class has none, since it may hold more."""
    own = vars(kind)
    if "__dataclass_fields__" in own:
        import dataclasses  # as the class's own module has

        return _attributes([field.name for field in dataclasses.fields(kind)])
    if "__attrs_attrs__" in own:
        return _attributes([field.name for field in own["__attrs_attrs__"]])
    bases = {f"{base.__module__}.{base.__name__}" for base in kind.__mro__}
    if "msgspec.Struct" in bases:
        return _attributes(list(kind.__struct_fields__))  # type: ignore[attr-defined]
    if bases & {"pydantic.main.BaseModel", "pydantic.v1.main.BaseModel"}:
        return _pydantic_model
    return None


def _of_container(kind: type) -> StandIn | None:
    if issubclass(kind, dict) and kind.__hash__ is None:
        return lambda value: list(value.items())
    if issubclass(kind, tuple) and kind.__eq__ is tuple.__eq__:
        return tuple
    return None


def _attributes(names: list[str]) -> StandIn:
    return attrgetter(*names) if names else lambda _: ()


def _pydantic_model(model: Any) -> object:
    """Which fields were given counts too, since `exclude_unset` shows it."""
    values = vars(model)
    if not hasattr(model, "__pydantic_fields_set__"):  # version 1 keeps extra fields with the rest
        private = [getattr(model, name, None) for name in model.__private_attributes__]
        return values, model.__fields_set__, private
    # The rest of its attributes are the results of cached properties.
    fields = [values.get(name) for name in type(model).model_fields]
    extra, private = model.__pydantic_extra__, model.__pydantic_private__
    return fields, model.__pydantic_fields_set__, extra, private
