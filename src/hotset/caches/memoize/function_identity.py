"""Which function a memoized function is, so that it finds its own results and no other's.

The answer must be the same in every process and every run, and must differ between functions that
could give different results. It has two parts:

- The **family** is what stays the same across a deploy: the function's name, and the data that it
  closes over. It is taken at decoration. An invalidation reaches every version in the family.
- The **code** is what a deploy changes: the function's own, and the application's functions,
  classes and constants that it reaches. It is taken at the first call, since a helper may be
  defined below the function, and again whenever one of its bindings has changed.

A class or a function that is an argument has code too, which is part of that call's key.

The package `identity` does the work.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any, NamedTuple

from hotset.caches.memoize.identity import inert
from hotset.caches.memoize.identity.application import Application
from hotset.caches.memoize.identity.closure import ClosureDescriber
from hotset.caches.memoize.identity.descriptions import digest_of
from hotset.caches.memoize.identity.ordinals import Generations, generations_in, next_ordinal
from hotset.caches.memoize.identity.reach import Binding, reach_of
from hotset.caches.memoize.keys import stable_forms
from hotset.caches.memoize.keys.key_space import KeySpace

_DEEPEST_WRAPPING = 32


class Code(NamedTuple):
    """One version of a function.

    Attributes:
        digest: Differs between versions.
        bindings: The namespace, name and object of each global that counted. The digest holds for
            as long as `namespace.get(name) is object` for all of them.
    """

    digest: str
    bindings: tuple[Binding, ...]


class FunctionIdentity:
    """A function's family and code. Neither runs any code of the objects that the function holds.

    Args:
        function: What is memoized.
        scope: Where its results are: a shared cache's `_identity`, or a `Cache`, which is not kept.
        ignored: The parameters that are no part of its keys.
        version: If given, it stands for all of the code.
        key: The function that gives its keys, if there is one.
        tenant: Keeps apart the results of sites that share a cache and this function.

    Attributes:
        family: "module.name:digest".
        owner: A method's class, whose other methods and constants count. If nobody sets it, it is
            found by the method's name, which cannot be done for a class that is local.
    """

    def __init__(
        self,
        function: Callable[..., object],
        scope: object,
        ignored: frozenset[str],
        version: str | float | None,
        key: Callable[..., object] | None,
        tenant: str = "",
    ) -> None:
        self._function, self._version, self._key = function, version, key
        self.owner: type | None = None
        self._generations = None if isinstance(scope, bytes) else generations_in(scope)
        closure, innermost = ClosureDescriber(), _innermost(function)
        parts = [
            closure.describe(function),
            *sorted(ignored),
            *([f"for {tenant}"] if tenant else []),
        ]
        self._held: list[object] | None = closure.held
        self._name = _name_of(innermost)
        if _is_of_an_instance(function):
            parts.append(os.urandom(16).hex())  # two instances never share a result
        elif closure.is_unstable:
            definition = None if closure.is_incomplete else _top_level_code(innermost)
            parts.append(next_ordinal(scope, self._name, digest_of(repr(parts)), definition))
        self.family = f"{self._name}:{digest_of(repr(parts))[:16]}"

    @property
    def namespace(self) -> dict[str, Any]:
        """The function's globals, if it has any."""
        function = _innermost(self._function)
        return function.__globals__ if type(function) is FunctionType else {}

    def code(self) -> Code:
        """Work out the version that the function is now. This can take milliseconds."""
        if self._version is not None:
            return Code(digest_of(f"version {self._version!r}"), ())
        if self._held is None:
            closure = ClosureDescriber()
            closure.describe(self._function)
            self._held = closure.held
        roots = self._function, self._key, self._found_owner()
        reach = reach_of(self._name, roots, Application(self._name), self._held)
        if self._generations is None:
            return Code(reach.digest, reach.bindings)
        generation = self._generations.number_for(reach.digest, reach.classes)
        return Code(f"{reach.digest}{generation or ''}", reach.bindings)

    def _found_owner(self) -> type | None:
        """A method keeps its class, even if the name is later given to a new one."""
        if self.owner is None:
            self.owner = _class_around(_innermost(self._function))
        return self.owner

    def __getstate__(self) -> dict[str, Any]:
        """A function that is sent to a worker keeps its family, since ordinals there would differ.

        Its code is worked out there, where the modules that it imports may be other versions.
        """
        fresh = {"_held": None, "_generations": self._generations and Generations()}
        return vars(self) | fresh | {"owner": self._found_owner()}


# By name: the class or function, its digest, and what notices a change to its bindings
_arguments: dict[str, tuple[object, str, KeySpace]] = {}


def _digest_of_argument(thing: object, name: str) -> str:
    """One that is in an installed package counts by its name, whichever function it is given to."""
    known = _arguments.get(name)
    if known is None or known[0] is not thing or known[2].has_code_changed():
        reach = reach_of(name, [thing], Application(""), ())
        known = _arguments[name] = thing, reach.digest, KeySpace(reach.bindings, False)
    return known[1]


stable_forms.digest_of_code = _digest_of_argument


def _innermost(function: Any) -> Any:
    """The function under any decorators, partials and bound methods."""
    for _ in range(_DEEPEST_WRAPPING):
        if inert.is_bound_method(function):
            function = function.__func__
        elif issubclass(type(function), partial) or "__wrapped__" in inert.namespace_of(function):
            function = inert.wrapped_by(function)[0]
        else:
            break
    return function


def _is_of_an_instance(function: Any) -> bool:
    return inert.is_bound_method(function) and not inert.is_class(function.__self__)


def _name_of(function: Any) -> str:
    if type(function) is BuiltinFunctionType:
        return f"{function.__module__}.{function.__name__}"
    is_named = type(function) is FunctionType or inert.is_class(function)
    return inert.name_of(function if is_named else type(function))


def _top_level_code(function: object) -> CodeType | None:
    if type(function) is FunctionType and "<" not in function.__code__.co_qualname:
        return function.__code__
    return None


def _class_around(function: object) -> type | None:
    """The class in whose body a function was defined, if its name leads there."""
    if type(function) is not FunctionType:
        return None
    members: Any = function.__globals__
    found = None
    for name in function.__code__.co_qualname.split(".")[:-1]:
        if not inert.is_class(found := members.get(name)):
            return None
        members = inert.members_of(found)
    return found
