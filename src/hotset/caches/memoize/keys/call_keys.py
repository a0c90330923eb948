"""From a call's arguments to its key: one key for calls that are the same, and never otherwise.

The arguments are bound to the parameters, so `f(1)`, `f(x=1)` and a default of 1 are one call.
Each becomes a part that includes its type, so 1, 1.0 and True are three. A key space then joins the
parts with something that identifies the function and its code. All of that is native. What is here
chooses the key space, and does what no hit needs: finding keys to invalidate, and naming the
argument that is at fault.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any

from hotset.caches.local.cache import Cache
from hotset.caches.memoize.fast_path import FastPath
from hotset.caches.memoize.keys.binding import Binder
from hotset.caches.memoize.keys.instances import Instances
from hotset.caches.memoize.keys.key_space import KeySpace
from hotset.caches.memoize.keys.stand_ins import rule_for
from hotset.caches.memoize.signatures import Arguments, Function, Keywords, Signature, parameters_of
from hotset.errors import UnstableKey


class CallKeys(ABC):
    """Makes one function's keys. The result of `key`, if given, stands in for the arguments.

    `local` is the cache if that is a Cache.

    Attributes:
        space: The current key space, or None before the first `check`.
        has_turned_async: The function was not known to be asynchronous until it gave a coroutine.
            Its results then have other keys, or a call that did not know yet would return one where
            its caller expects to await it.
    """

    space: KeySpace | None = None
    has_turned_async = False
    _takes_any_hashable = True  # and so objects that are equal only to themselves

    def __init__(
        self,
        local: Cache[Any, Any] | None,
        wrapper: FastPath,
        function: Function,
        key: Function | None,
        ignored: frozenset[str],
    ) -> None:
        self.name = getattr(function, "__qualname__", repr(function))
        self._wrapper, self._ignored = wrapper, ignored
        self._signature = _signature_that_knows(ignored, function, self.name)
        self.binder = Binder(self._signature.parameters, ignored)
        self.key_function, self.instances = key, Instances(local)
        scope = self.name.rpartition(".")[0]
        first = next((each.name for each in parameters_of(function, follow_wrapped=True)), "")
        self.is_method = bool(scope) and not scope.endswith(">") and first in ("self", "cls")

    @abstractmethod
    def check(self, *, strict: bool = False) -> KeySpace:
        """Bring the key space up to date, and return it. This may wait for the cache.

        With `strict`, it raises if the cache is unavailable.
        """

    @abstractmethod
    def owns(self, key: object) -> bool:
        """Whether a key of the cache is one of this function's, in any version of its code."""

    @abstractmethod
    def is_current(self, key: object) -> bool:
        """Whether a key of the cache is in the current key space."""

    @abstractmethod
    def _in_every_version(self, key: Any, space: KeySpace) -> list[Hashable]:
        """The keys that the same call has in all the known versions, for its key in this space."""

    def note_load(self, load: object) -> None:  # noqa: B027
        """Called with each load that may be long. It is over when nothing refers to it."""

    def swap_known_versions(self, known: Any) -> Any:
        """Exchange what it has read in a cache that processes share. None is nothing."""
        return None

    def key_in(self, space: KeySpace, args: Arguments, kwargs: Keywords) -> Hashable:
        return self._wrapper._key_in(space, (*args, *kwargs.values()), tuple(kwargs))

    def keys_to_invalidate(self, args: Arguments, kwargs: Keywords) -> list[Hashable]:
        """Ignored arguments may be left out. If that can be read two ways, both count."""
        space, keys, errors = self.check(strict=True), [], []
        calls = [(args, kwargs)]
        if self._ignored:
            calls = self._signature.completions(self._ignored, args, kwargs)
        for call in calls:
            try:
                keys += self._in_every_version(self.key_in(space, *call), space)
            except UnstableKey as error:
                errors.append(error)
        if not keys:
            raise errors[0]
        return keys

    def _use(self, space: KeySpace) -> KeySpace:
        space.note_check()
        self._wrapper._set_space(space)
        self.space = space
        return space

    # A method's instance

    @property
    def instance_name(self) -> str:
        """The name of a method's `self`, or else an empty one."""
        if not (self.is_method and self._signature.parameters):
            return ""
        first = self._signature.parameters[0]
        return "self" if first.kind == "VAR_POSITIONAL" else first.name

    def remember(self, key: Hashable, args: Arguments, kwargs: Keywords) -> None:
        """Note a key that has been stored, so that it goes when its instance does."""
        self.instances.remember(key, args[0] if args else kwargs.get(self.instance_name))

    # Which argument it is

    def by_identity(self, args: Arguments, kwargs: Keywords) -> Iterator[tuple[str, object]]:
        """The names and values of the arguments that a call is keyed by the identity of."""
        if self.key_function:
            return
        for name, value in self._counted(args, kwargs):
            rule = rule_for(type(value))
            if name == self.instance_name:
                is_by_identity = not rule.is_chosen
            else:
                is_by_identity = self._takes_any_hashable and rule.is_by_identity
            if is_by_identity and value is not None:
                yield name, value

    def misfit(self, args: Arguments, kwargs: Keywords) -> TypeError:
        """The error for a call that does not fit the parameters."""
        return TypeError(f"{self.name}(): {self._signature.misfit(args, kwargs)}")

    def unstable(
        self, value: object, cause: object, args: Arguments, kwargs: Keywords
    ) -> TypeError:
        """The error for one of a call's values that can have no key."""
        names = () if self.key_function else self._counted(args, kwargs)
        what = next(
            (f"the argument {name!r}" for name, each in names if each is value),
            "the result of key=" if self.key_function else "the name of a keyword",
        )
        return UnstableKey(
            f"{self.name}() cannot be cached by {what}: {cause}. "
            "Leave it out with ignore=, say what identifies it with __cache_key__ or "
            "register_key, or give @cached a key= function."
        )

    def _counted(self, args: Arguments, kwargs: Keywords) -> list[tuple[str, object]]:
        """The arguments that are part of the key, each with its parameter's name."""
        named = self._signature.name_arguments(args, kwargs)
        if self.instance_name and args:  # it may be the first of a decorator's *args
            named[0] = self.instance_name, args[0]
        return [pair for pair in named if pair[0] not in self._ignored]


def _signature_that_knows(names: frozenset[str], function: Function, title: str) -> Signature:
    """Under a decorator that takes `*args, **kwargs`, they are the wrapped function's names."""
    signature = Signature(function)
    if not names <= {each.name for each in signature.parameters}:
        signature = Signature(function, follow_wrapped=True)
    known = [each.name for each in signature.parameters]
    if unknown := names.difference(known):
        raise TypeError(
            f"{title}() has no parameter {min(unknown)!r} to ignore. "
            f"It has {', '.join(known) or 'none'}."
        )
    return signature
