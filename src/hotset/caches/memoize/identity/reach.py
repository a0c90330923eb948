"""The walk over the application's functions, classes and constants that a function reaches.

Each of the application's functions and classes gets a number when it is first met, and is then
defined in its turn, so cycles and long chains need no recursion. The order depends only on the
code. What belongs to the standard library or to an installed package counts by its name alone.

A name that code reads counts if it holds code, or if it is capitalised and is not `state`. Plain
data and models count by their content, and the application's other objects by the arguments that
they keep. The rest, such as a client or a lock, count only by their class, since what they hold
differs between processes.

The walk errs on the side of counting. Counting too much costs a miss after a deploy, and counting
too little gives a stale result. But it must count nothing that depends on what has run, or
processes would not share their results.
"""

from __future__ import annotations

import builtins
import os
from collections.abc import Iterator, Sequence
from functools import partial
from types import BuiltinFunctionType, FunctionType
from typing import Any

from hotset.caches.memoize.identity import inert, models
from hotset.caches.memoize.identity.application import (
    Application,
    Namespace,
    folders_of,
    module_namespace,
)
from hotset.caches.memoize.identity.bytecode import Reference, summary_of
from hotset.caches.memoize.identity.descriptions import Describer, digest_of, is_scalar, joined
from hotset.caches.memoize.identity.state import State

Binding = tuple[Namespace, str, object]

_MOST_DEFINITIONS = 10_000  # the nearest ones; the rest count by their names
_DEEPEST_WRAPPING = 64
_MISSING = object()
# What turns an annotation that is written as text into the dotted names that it holds
_PUNCTUATION = str.maketrans(dict.fromkeys("[](),|'\"=*:", " "))


def digest_of_reach(
    roots: Sequence[object], application: Application, held: Sequence[object]
) -> tuple[str, tuple[Binding, ...]]:
    """Return the digest of all that the roots reach, and the globals that it depends on.

    Args:
        roots: The memoized function, and whatever else its results depend on.
        application: Says which code counts.
        held: The functions and classes that are in the family, with the data that they close over.
    """
    state = State()
    while True:
        walk = _Walk(application, state, held)
        digest = walk.run(roots)
        if not state.was_counted():
            return digest, tuple(walk.bindings.values())


class _Walk(Describer):
    def __init__(self, application: Application, state: State, held: Sequence[object]) -> None:
        super().__init__()
        self.bindings: dict[tuple[int, str], Binding] = {}
        self._application, self._state, self._held = application, state, held
        self._held_ids = set(map(id, held))
        self._queue: list[Any] = []
        self._late_imports: list[str] = []
        self._namespace: Namespace = {}  # of the definition in hand
        self._is_in_body = False  # of a function, and not in an annotation
        self._folders: dict[int, list[tuple[str, int]]] = {}
        self._main: Namespace | None = None

    def run(self, roots: Sequence[object]) -> str:
        if "_ih" in (main := module_namespace("__main__")) and "_i" in main:
            # IPython's last input. Any cell may change code in place, as `%autoreload` does.
            self._bind(main, "_i")
        parts = [self._as_code(each) or "" for each in (*roots, *self._held)]
        for thing in self._queue:  # which grows meanwhile
            define = self._define_class if inert.is_class(thing) else self._define_function
            parts.append(joined("", define(thing)))
        if self._late_imports:
            from hotset.caches.memoize.identity.late_imports import describe_modules

            parts += describe_modules(self._late_imports, self._application)
        return digest_of("\n".join(parts))

    # Values

    def _function(self, function: FunctionType) -> str:
        if self._is_own_function(function):
            return self._numbered(function)
        code = function.__code__
        label = summary_of(code).fingerprint if code.co_name == "<lambda>" else code.co_qualname
        parts = [
            self.describe(each) for each in _called_by(function) if self._leads_to_own_code(each)
        ]
        return joined(label, [inert.name_of(function), *parts])

    def _class(self, kind: type) -> str:
        if self._application.has_class(kind):
            return self._numbered(kind)
        arguments = models.made_from(kind)
        return self._all(inert.name_of(kind), [arguments]) if arguments else inert.name_of(kind)

    def _numbered(self, thing: object) -> str:
        if len(self._queue) >= _MOST_DEFINITIONS:
            return inert.name_of(thing)
        self._queue.append(thing)
        return f"#{len(self._queue)}"

    def _object(self, value: object) -> str:
        kind = type(value)
        label = self.describe(kind)
        if (arguments := models.type_arguments(value)) is not None:
            parts = [self._annotation(each) for each in arguments]
            # `typing` keeps whichever order it saw first, in any module.
            is_unordered = "Union" in label or "Literal" in label
            return joined(label, sorted(parts) if is_unordered else parts)
        wrapped = self._all(label, filter(self._leads_to_own_code, inert.wrapped_by(value)))
        return self._named(wrapped, self._constant_fields(value))

    def _constant_fields(self, value: object) -> dict[str, Any]:
        """A package's own code could change its models unseen, unless they are frozen."""
        kind = type(value)
        lineage, is_own = self._lineage(kind), self._application.has_class(kind)
        is_plain = "types.SimpleNamespace" in lineage or models.is_frozen(kind)
        if not (is_own or is_plain) or self._state.has_object(value):
            return {}
        if (fields := models.fields_of(value, lineage)) is None:
            fields = self._arguments_kept_by(value)
        return {name: fields[name] for name in fields if not self._state.has_attribute(value, name)}

    def _arguments_kept_by(self, value: object) -> dict[str, Any]:
        """What an instance was made with. What it made for itself may be a token or a time."""
        names: set[str] = set()
        for base in inert.mro_of(type(value)):
            constructor = inert.members_of(base).get("__init__")
            if type(constructor) is FunctionType and self._is_own_function(constructor):
                names |= summary_of(constructor.__code__).kept_arguments
        return {name: each for name, each in inert.attributes_of(value).items() if name in names}

    def _admits_mutable(self, value: object) -> bool:
        """A subclass of a container, such as a `defaultdict` or a cache, may change when read."""
        kind = type(value)
        is_subclass = issubclass(kind, list | dict | set) and inert.name_of(kind) not in (
            "builtins.list", "builtins.dict", "builtins.set", "collections.OrderedDict"
        )  # fmt: skip
        return not (is_subclass or self._state.has_object(value))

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
        if callable(value) or self._application.has_class(kind):
            return self._all(
                "instance", [kind, *filter(self._leads_to_own_code, inert.wrapped_by(value))]
            )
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
            is_own, inner = self._is_own_function(value), _called_by(value)
        else:
            is_own, inner = self._application.has_class(type(value)), inert.wrapped_by(value)
        if is_own or not (inner and depth):
            return is_own
        share = (depth - 1) // len(inner)  # so that the whole search is bounded
        return any(self._leads_to_own_code(each, share) for each in inner)

    # Names

    def _read(self, reference: Reference, cells: dict[str, Any] | None = None) -> Iterator[str]:
        """Describe what a reference leads to, as far as it leads through modules and settings."""
        name, *attributes = reference.variable, *reference.attributes
        if reference.is_global:
            namespace = self._namespace
        elif attributes and cells and inert.is_module(cells.get(name)):
            namespace, name = inert.namespace_of(cells[name]), attributes.pop(0)
        else:
            return
        while attributes and not self._state.has_variable(namespace, name):
            if (inner := self._namespace_within(namespace.get(name), attributes[0])) is None:
                return  # the shorter reference is among the reads too
            namespace, name = inner, attributes.pop(0)
        if not attributes and (text := self._variable(namespace, name)):
            yield f"{'.'.join((reference.variable, *reference.attributes))}={text}"

    def _namespace_within(self, value: object, attribute: str) -> Namespace | None:
        if inert.is_module(value):
            namespace = inert.namespace_of(value)
            return namespace if self._application.has_module(namespace) else None
        if not attribute.isupper() or inert.is_class(value):
            return None
        if inert.name_of(type(value)) == "django.conf.LazySettings":
            value = self._bind(inert.namespace_of(value), "_wrapped")
        elif not self._application.has_class(type(value)):
            return None
        namespace = inert.namespace_of(value)
        is_constant = attribute in namespace and not self._state.has_attribute(value, attribute)
        return namespace if is_constant else None

    def _variable(self, namespace: Namespace, name: str) -> str | None:
        if self._state.has_variable(namespace, name):
            return None
        if (value := namespace.get(name, _MISSING)) is _MISSING:
            # A helper may yet be defined. A type that is only for a type checker never will be.
            if self._is_in_body and name not in vars(builtins):
                self.bindings[id(namespace), name] = namespace, name, None
            return None
        if text := self.describe(value) if name.isupper() else self._as_code(value):
            self.bindings[id(namespace), name] = namespace, name, value
        return text

    def _bind(self, namespace: Namespace, name: str) -> object:
        """Note that the digest depends on what a name holds, and return that."""
        value = namespace.get(name)
        self.bindings[id(namespace), name] = namespace, name, value
        return value

    def _annotation(self, annotation: object) -> str:
        if type(annotation) is str:
            return joined("", [repr(annotation), *self._classes_named_in(annotation)])
        text = self.describe(annotation)
        if not inert.is_class(annotation) and models.type_arguments(annotation) is not None:
            # Modules share one `List["Item"]`, and each may mean its own class by it.
            self._described.pop(id(annotation), None)
        return text

    def _classes_named_in(self, text: str) -> Iterator[str]:
        for dotted in text.translate(_PUNCTUATION).split():
            variable, *attributes = dotted.split(".")
            if variable.isidentifier() and not dotted.islower():
                for count in range(len(attributes) + 1):
                    yield from self._read(Reference(variable, True, tuple(attributes[:count])))

    def _annotations(self, annotate: object, annotations: object) -> Iterator[str]:
        """From Python 3.14 a function works them out, and may fail. It counts as any other."""
        if type(annotate) is FunctionType:
            yield self.describe(annotate)
            held = inert.cells_of(annotate)  # a TypedDict's or a NamedTuple's may hold them
            annotations = held.get("own_checked_annotations", held.get("checked_types"))
        if type(annotations) is dict:
            yield from (f"{name}:{self._annotation(each)}" for name, each in annotations.items())

    # Definitions

    def _define_function(self, function: FunctionType) -> Iterator[str]:
        self._namespace = function.__globals__
        if self._main is None and inert.module_name_of(function) == "__main__":
            self._main = function.__globals__
        if function.__globals__.get("__spec__"):  # a reload replaces it, and may patch the code
            self._bind(function.__globals__, "__spec__")
        self._state.note_changes_by(function)
        summary, cells = summary_of(function.__code__), inert.cells_of(function)
        yield summary.fingerprint
        yield self._named("defaults", inert.defaults_of(function))
        annotate = getattr(function, "__annotate__", None)
        yield from self._annotations(annotate, annotate or function.__annotations__)
        # The data that a held function closes over is in the family, as it was at decoration.
        describe = self._as_code if id(function) in self._held_ids else self.describe
        for name, value in cells.items():
            if name != "__classdict__" and not self._state.has_variable(function, name):
                yield f"{name}={describe(value)}"
        is_annotations = function.__code__.co_name == "__annotate__"
        self._is_in_body = not is_annotations
        for reference in summary.reads:
            yield from self._read(reference, cells)
        self._is_in_body = False
        if is_annotations:
            texts = [each for each in function.__code__.co_consts if type(each) is str]
            yield from self._classes_named_in(" ".join(texts))
        yield from map(self.describe, inert.wrapped_by(function))
        if summary.imports:
            from hotset.caches.memoize.identity.late_imports import modules_named

            package = self._namespace.get("__package__") or ""
            self._late_imports += modules_named(summary.imports, package)

    def _define_class(self, kind: type) -> Iterator[str]:
        module = inert.module_name_of(kind)
        is_main = module == "__main__" and self._main is not None
        self._namespace = (is_main and self._main) or module_namespace(module)
        own = dict(inert.members_of(kind))
        yield inert.name_of(kind)
        yield self._all("bases", [type(kind), *inert.bases_of(kind), models.made_from(kind)])
        annotate = own.pop("__annotate_func__", None) or own.pop("__annotate__", None)
        yield from self._annotations(annotate, own.get("__annotations__"))
        yield self._all("declared", models.declarations_of(kind))
        for name in sorted(each for each in own if type(each) is str):
            if self._is_counted_member(name, value := own[name]) and (
                type(value) is FunctionType or not self._state.has_attribute(kind, name)
            ):
                yield f"{name}={self.describe(value)}"

    def _is_counted_member(self, name: str, value: object) -> bool:
        """What libraries add to a class as it is used is private, or is one of their objects."""
        if name.startswith("_") and name.endswith("_"):
            return self._leads_to_own_code(value)
        if name.isupper() or is_scalar(value) or self._leads_to_own_code(value):
            return True
        return not name.startswith("_") and (inert.is_class(value) or bool(self._data(value)))


def _class_of(owner: Any) -> object:
    return owner if inert.is_class(owner) else type(owner)


def _called_by(function: FunctionType) -> list[Any]:
    """What a package's function wraps, or dispatches to, or else the code that it closes over."""
    registry = inert.namespace_of(function).get("registry")
    if function.__code__.co_qualname.startswith("singledispatch.") and registry:
        return [registry[kind] for kind in sorted(registry, key=inert.name_of)]
    return inert.wrapped_by(function) or list(filter(callable, inert.cells_of(function).values()))
