"""The walk over the application's functions, classes and constants that a function reaches.

Each of the application's functions and classes gets a number when it is first met, and is then
defined in its turn, so cycles and long chains need no recursion. The order depends only on the
code. What belongs to the standard library or to an installed package counts by its name alone.

A name that code reads counts if it holds code, or if it is capitalised and is not `state`. What
counts of its value is for `constants` to say.

The walk errs on the side of counting. Counting too much costs a miss after a deploy, and counting
too little gives a stale result. But it must count nothing that depends on what has run, or
processes would not share their results.
"""

from __future__ import annotations

import builtins
import logging
from collections.abc import Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

from hotset.caches.loading.interruptions import reraise_interruption
from hotset.caches.memoize.identity import inert, models
from hotset.caches.memoize.identity.application import Application, Namespace, module_namespace
from hotset.caches.memoize.identity.bytecode import Reference, summary_of
from hotset.caches.memoize.identity.constants import ConstantDescriber
from hotset.caches.memoize.identity.descriptions import digest_of, is_scalar, joined
from hotset.caches.memoize.identity.state import State
from hotset.caches.tracing import log

Binding = tuple[Namespace, str, object]

_MISSING = object()
_VALUE_FORMAT = 1  # of `annotationlib`
# What turns an annotation that is written as text into the dotted names that it holds
_PUNCTUATION = str.maketrans(dict.fromkeys("[](),|'\"=*:", " "))


class Reach(NamedTuple):
    """What a walk found.

    Attributes:
        digest: Of all that counted.
        bindings: The globals that the digest depends on.
        classes: The application's classes that counted, but for those defined within functions.
    """

    digest: str
    bindings: tuple[Binding, ...]
    classes: list[type]


def reach_of(
    name: str, roots: Sequence[object], application: Application, held: Sequence[object]
) -> Reach:
    """Walk over all that the roots reach, and log what counted.

    Args:
        name: What the log calls the roots.
        roots: The memoized function, and whatever else its results depend on.
        application: Says which code counts.
        held: The functions and classes that are in the family, with the data that they close over.
    """
    state = State()
    while True:
        walk = _Walk(application, state, held)
        digest = walk.run(roots)
        if not state.was_counted():
            break
    if log.isEnabledFor(logging.DEBUG):
        for counted, text in dict.fromkeys(walk.counted):
            log.debug("the version of %s counts %s as %.8s", name, counted, digest_of(text))
    classes = [each for each in walk.queue if inert.is_class(each)]
    classes = [each for each in classes if "<locals>" not in inert.name_of(each)]
    return Reach(digest, tuple(walk.bindings.values()), classes)


class _Walk(ConstantDescriber):
    def __init__(self, application: Application, state: State, held: Sequence[object]) -> None:
        super().__init__(application, state)
        self.bindings: dict[tuple[int, str], Binding] = {}
        self.counted: list[tuple[str, str]] = []  # names and their descriptions, for the log
        self._held, self._held_ids = held, set(map(id, held))
        self._late_imports: list[str] = []
        self._is_in_body = False  # of a function, and not in an annotation
        self._main: Namespace | None = None

    def run(self, roots: Sequence[object]) -> str:
        self._bind_to_last_cell()
        parts = [self._as_code(each) or "" for each in (*roots, *self._held)]
        for number, thing in enumerate(self.queue, 1):  # which grows meanwhile
            define = self._define_class if inert.is_class(thing) else self._define_function
            parts.append(joined("", define(thing)))
            self.counted.append((inert.name_of(thing), parts[-1]))
            if number == len(self.queue):
                parts += self._follow_relations()
        if self._late_imports:
            from hotset.caches.memoize.identity.late_imports import describe_modules

            modules = describe_modules(self._late_imports, self._application)
            self.counted.append(("the modules that it imports", joined("", modules)))
            parts += modules
        return digest_of("\n".join(parts))

    def _bind_to_last_cell(self) -> None:
        """In IPython, any cell may change code or data in place, as `%autoreload` does."""
        if inert.is_bound_method(getter := module_namespace("__main__").get("get_ipython")):
            traits = inert.follow(getter, "__self__", "_trait_values")
            if type(traits) is dict:
                self._bind(traits, "last_execution_result")

    def _follow_relations(self) -> Iterator[str]:
        """Only those that the code names. Which others there are depends on what is imported."""
        while named := [each for each in self._relations if each[0] in self._state.names]:
            self._relations = [each for each in self._relations if each[0] not in self._state.names]
            yield from [f"{name}={self.describe(model)}" for name, model in named]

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
            yield self._count(".".join((reference.variable, *reference.attributes)), text)

    def _count(self, name: str, text: str, owner: str = "") -> str:
        if not text.startswith("#"):  # a definition, which is logged in its turn
            self.counted.append((f"{owner or self._namespace.get('__name__')}.{name}", text))
        return f"{name}={text}"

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
        """From Python 3.14 a function works them out. If that fails, it counts as any other."""
        if type(annotate) is FunctionType and (annotations := _evaluated(annotate)) is None:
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
        annotations = own.get("__annotations__", own.get("__annotations_cache__"))
        yield from self._annotations(annotate, annotations)
        yield self._all("declared", models.declarations_of(kind))
        for name in sorted(each for each in own if type(each) is str):
            if self._is_counted_member(name, value := own[name]) and (
                type(value) is FunctionType or not self._state.has_attribute(kind, name)
            ):
                yield self._count(name, self.describe(value), inert.name_of(kind))

    def _is_counted_member(self, name: str, value: object) -> bool:
        """What libraries add to a class as it is used is private, or is one of their objects."""
        if name.startswith("_") and name.endswith("_"):
            return self._leads_to_own_code(value)
        if name.isupper() or is_scalar(value) or self._leads_to_own_code(value):
            return True
        return not name.startswith("_") and (inert.is_class(value) or bool(self._data(value)))


def _evaluated(annotate: FunctionType) -> object:
    """As earlier Pythons do at a definition, and as cloudpickle does before it sends one."""
    try:
        return annotate(_VALUE_FORMAT)
    except Exception as error:  # most often for a name that only a type checker imports
        reraise_interruption(error)
        return None
