"""Looking at an object without running any of its code.

An object may be a lazy proxy that connects when it is touched, or one that raises outside a
request. Almost anything runs its code: `getattr`, `isinstance` (which reads `__class__`), `repr`,
`hash`, `==` and iteration. The same goes for a class, through its metaclass, so even `kind in (int,
str)` is unsafe.

What is safe is `type`, `id`, `is`, `callable`, `issubclass` with a built-in class on the right, and
the interpreter's own descriptors, called directly. This package uses nothing else on an object
until it knows its exact type.
"""

import gc
from collections.abc import Mapping
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

_OF_TYPE = vars(type)
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8
# A `__dict__` that is written in C may be a proxy's, which wakes its target. These are not.
_PLAIN_DICT_DOC = vars(type("Plain", (), {}))["__dict__"].__doc__
_PLAIN_DICT_OWNERS = ("builtins.function", "functools.", "hotset.")
# The attributes in which decorators and descriptors keep the function that they stand for
_WRAPPING = ("__wrapped__", "__func__", "fget", "fset", "fdel", "func", "factory")


def is_class(value: object) -> bool:
    return issubclass(type(value), type)


def is_module(value: object) -> bool:
    return issubclass(type(value), ModuleType)


def is_bound_method(value: object) -> bool:
    """If so, its `__func__` and `__self__` may be read. A memoized method has its own class."""
    kind = type(value)
    return kind is MethodType or name_of(kind) == "hotset.caches.memoize.wrapper.BoundMethod"


def is_written_in_python(kind: type) -> bool:
    flags: int = _OF_TYPE["__flags__"].__get__(kind)
    return flags & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE


def mro_of(kind: type) -> tuple[type, ...]:
    return _OF_TYPE["__mro__"].__get__(kind) or ()


def bases_of(kind: type) -> tuple[type, ...]:
    return _OF_TYPE["__bases__"].__get__(kind) or ()


def members_of(kind: type) -> Mapping[str, Any]:
    """What the class itself defines."""
    return _OF_TYPE["__dict__"].__get__(kind) or {}


def inherited(kind: type, name: str) -> Any:
    """What the class or its nearest base defines under a name, or None."""
    return next((own[name] for own in map(members_of, mro_of(kind)) if name in own), None)


def module_name_of(thing: Any) -> str:
    """Of a class or a Python function."""
    try:
        name = _OF_TYPE["__module__"].__get__(thing) if is_class(thing) else thing.__module__
    except AttributeError:
        return ""
    # `multiprocessing` imports the main script under another name.
    return name.replace("__mp_main__", "__main__") if type(name) is str else ""


def name_of(thing: Any) -> str:
    """The module and qualified name of a class or a Python function."""
    name = _OF_TYPE["__qualname__"].__get__(thing) if is_class(thing) else thing.__qualname__
    return ".".join((module_name_of(thing), name))


def namespace_of(value: object) -> dict[str, Any]:
    """An instance's or a module's own `__dict__`, or an empty one if it cannot be had safely."""
    for base in mro_of(type(value)):
        descriptor = members_of(base).get("__dict__")
        if type(descriptor) is MemberDescriptorType or (
            type(descriptor) is GetSetDescriptorType
            and (
                descriptor.__doc__ == _PLAIN_DICT_DOC
                or name_of(base).startswith(_PLAIN_DICT_OWNERS)
            )
        ):
            namespace = descriptor.__get__(value)
            return namespace if type(namespace) is dict else {}
    return {}


def attributes_of(value: object) -> dict[str, Any]:
    """What an instance holds in its `__dict__` and its `__slots__`."""
    found = {name: each for name, each in namespace_of(value).copy().items() if type(name) is str}
    for base in mro_of(type(value)):
        for name, member in list(members_of(base).items()):
            if type(member) is MemberDescriptorType and name not in ("__dict__", "__weakref__"):
                try:
                    found.setdefault(name, member.__get__(value))
                except (AttributeError, TypeError):  # it is not set, or is another class's
                    continue
    return found


def follow(value: object, *names: str) -> Any:
    """The attribute at the end of a chain of instances, or None."""
    for name in names:
        value = attributes_of(value).get(name)
    return value


def wrapped_by(value: object) -> list[Any]:
    """What a decorator's result or a descriptor, such as a property, calls."""
    if name_of(type(value)).endswith("FunctionWrapper"):  # wrapt's, which is a proxy written in C
        return [each for each in gc.get_referents(value) if type(each) is FunctionType]
    held = namespace_of(value) if type(value) is FunctionType else attributes_of(value)
    if "__wrapped__" in held:
        return [held["__wrapped__"]]
    return [held[name] for name in _WRAPPING if callable(held.get(name))]


def called_by(function: FunctionType) -> list[Any]:
    """What a package's function wraps, or dispatches to, or else the code that it closes over."""
    registry = namespace_of(function).get("registry")
    if function.__code__.co_qualname.startswith("singledispatch.") and registry:
        return [registry[kind] for kind in sorted(registry, key=name_of)]
    return wrapped_by(function) or list(filter(callable, cells_of(function).values()))


def proxied_by(proxy: object) -> object:
    """The mapping behind a `MappingProxyType`, whose own methods would call that mapping's."""
    return gc.get_referents(proxy)[0]


def cells_of(function: FunctionType) -> dict[str, Any]:
    """The variables that a function closes over, but for those that are not yet assigned."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue
    return found


def defaults_of(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    names = code.co_varnames[: code.co_argcount]
    positional = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
    return dict(positional) | (function.__kwdefaults__ or {})
