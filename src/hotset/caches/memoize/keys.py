"""From a call's arguments to its key: one key for calls that are the same, and never otherwise.

The arguments are bound to the parameters, so `f(1)`, `f(x=1)` and a default of 1 are one call.
Each becomes a part that includes its type, so 1, 1.0 and True are three. The parts are then joined
with something that identifies the function. A method's instance counts by identity, and never by
its address, which a later instance may be given. `stand_ins` says what identifies other objects.
"""

from __future__ import annotations

import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from hotset.caches.base import BaseCache
from hotset.caches.memoize.fast_path import freeze
from hotset.caches.memoize.signatures import (
    NO_DEFAULT,
    ArgumentBinder,
    Function,
    Parameter,
    parameters_of,
)
from hotset.caches.memoize.stand_ins import rule_for
from hotset.errors import UnstableKey

_HIDDEN_SELF = Parameter("self", NO_DEFAULT)


class InstanceToken:
    """Stands for a method's `self` in keys, by identity and without keeping it alive."""

    def __init__(self) -> None:
        self.name = os.urandom(16)
        self.keys: set[Hashable] = set()
        self._prune_at = 64

    def remember(self, key: Hashable, cache: BaseCache[Any, Any]) -> None:
        """Note one of the instance's keys. Now and then, forget those that have left the cache."""
        if len(self.keys) >= self._prune_at:
            self.keys -= {each for each in self.keys.copy() if each not in cache}
            self._prune_at = 2 * len(self.keys) + 64
        self.keys.add(key)


class KeyBuilder(ABC):
    """Makes one function's keys. The result of `key`, if given, stands in for the arguments.

    The parameters that are `ignored` are no part of a key.
    """

    _takes_any_hashable = False  # and so objects that are equal only to themselves

    def __init__(
        self,
        function: Function,
        cache: BaseCache[Any, Any],
        key: Function | None,
        ignored: frozenset[str],
    ) -> None:
        self.name = getattr(function, "__qualname__", repr(function))
        self.binder, self._ignored = _binder_that_knows(ignored, function, self.name), ignored
        self._cache = cache
        self._key_function = key
        self._instances: dict[int, tuple[InstanceToken, object]] = {}
        scope = self.name.rpartition(".")[0]
        first = next((each.name for each in parameters_of(function, follow_wrapped=True)), "")
        self.is_method = bool(scope) and not scope.endswith(">") and first in ("self", "cls")

    @abstractmethod
    def owns(self, key: object) -> bool:
        """Whether a key of the cache is one of this function's."""

    @abstractmethod
    def _part(self, value: object) -> Any:
        """The part of a key for one value. TypeError means that it can have none."""

    @abstractmethod
    def _join(self, parts: Sequence[Any]) -> Hashable:
        """The key that these parts make for this function."""

    @abstractmethod
    def _instance_part(self, instance: object) -> Any:
        """The part of a key for a method's `self` or `cls`."""

    def key_for(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Hashable:
        if self._key_function:
            given = self._key_function(*args, **kwargs)
            return self._join([self._checked_part(given, "the result of key=")])
        return self._key_of(self.binder.bind(args, kwargs))

    def keys_to_invalidate(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Hashable]:
        """Ignored arguments may be left out. If that can be read two ways, both keys are given."""
        if not self._ignored:
            return [self.key_for(args, kwargs)]
        keys, errors = [], []
        for values in self.binder.bind_without(self._ignored, args, kwargs):
            try:
                keys.append(self._key_of(values))
            except UnstableKey as error:
                errors.append(error)
        if not keys:
            raise errors[0]
        return keys

    def by_identity(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Iterator[tuple[str, object]]:
        """The names and values of the arguments that a call is keyed by the identity of."""
        if self._key_function:
            return
        for parameter, value in self._counted(self.binder.bind(args, kwargs)):
            rule = rule_for(type(value))
            if self._is_instance(parameter):
                is_by_identity = not rule.is_chosen
            else:
                is_by_identity = self._takes_any_hashable and rule.is_by_identity
            if is_by_identity and value is not None:
                yield parameter.name, value

    @property
    def instance_name(self) -> str:
        """The name of a method's `self`, or else an empty one."""
        if not (self.is_method and self.binder.parameters):
            return ""
        first = self.binder.parameters[0]
        return _HIDDEN_SELF.name if first.kind == "VAR_POSITIONAL" else first.name

    def _key_of(self, values: list[Any]) -> Hashable:
        if not (self.is_method or self._ignored):
            return self._join([*map(self._argument_part, self.binder.parameters, values)])
        parts = []
        for parameter, value in self._counted(values):
            if self._is_instance(parameter) and not rule_for(type(value)).is_chosen:
                parts.append(self._instance_part(value))
            else:
                parts.append(self._argument_part(parameter, value))
        return self._join(parts)

    def _counted(self, values: list[Any]) -> list[tuple[Parameter, Any]]:
        """The parameters that are part of the key, with their values."""
        pairs = list(zip(self.binder.parameters, values, strict=True))
        if self.is_method and pairs and pairs[0][0].kind == "VAR_POSITIONAL" and values[0]:
            # A decorator's *args, of which the instance is the first.
            pairs[:1] = (_HIDDEN_SELF, values[0][0]), (pairs[0][0], values[0][1:])
        if self._ignored:
            return [pair for pair in pairs if pair[0].name not in self._ignored]
        return pairs

    def _is_instance(self, parameter: Parameter) -> bool:
        is_first = parameter is self.binder.parameters[0] and parameter.kind != "VAR_POSITIONAL"
        return parameter is _HIDDEN_SELF or (self.is_method and is_first)

    def remember(self, key: Hashable, args: tuple[Any, ...]) -> None:
        """Note a key that has been stored, so that it goes when its instance does."""
        if self.is_method and args and (found := self._instances.get(id(args[0]))):
            found[0].remember(key, self._cache)

    def _argument_part(self, parameter: Parameter, value: object) -> Any:
        try:
            return self._checked_part(value, f"the argument {parameter.name!r}")
        except UnstableKey:
            if value is not parameter.default:
                raise
            import inspect

            # No argument is this pair, so it can stand for a default that has no key.
            return self._part((inspect.Parameter, "the default"))

    def _checked_part(self, value: object, what: str) -> Any:
        try:
            return self._part(value)
        except (TypeError, RecursionError) as error:
            raise self._unstable(what, error) from None

    def _unstable(self, what: str, cause: object) -> UnstableKey:
        return UnstableKey(
            f"{self.name}() cannot be cached by {what}: {cause}. "
            "Leave it out with ignore=, say what identifies it with __cache_key__ or "
            "register_key, or give @cached a key= function."
        )

    def _token_for(self, owner: object) -> InstanceToken:
        number = id(owner)
        if number not in self._instances:
            try:
                reference = weakref.ref(owner, lambda _: self._forget(number))
            except TypeError:
                cause = f"{type(owner).__qualname__} instances cannot be weakly referenced"
                raise self._unstable("the argument 'self'", cause) from None
            self._instances.setdefault(number, (InstanceToken(), reference))
        return self._instances[number][0]

    def _forget(self, number: int) -> None:
        self._cache.delete_many(self._instances.pop(number)[0].keys)


def _binder_that_knows(names: frozenset[str], function: Function, title: str) -> ArgumentBinder:
    """Under a decorator that takes `*args, **kwargs`, they are the wrapped function's names."""
    binder = ArgumentBinder(function)
    if not names <= {each.name for each in binder.parameters}:
        binder = ArgumentBinder(function, follow_wrapped=True)
    known = [each.name for each in binder.parameters]
    if unknown := names.difference(known):
        raise TypeError(
            f"{title}() has no parameter {min(unknown)!r} to ignore. "
            f"It has {', '.join(known) or 'none'}."
        )
    return binder


class LocalKeyBuilder(KeyBuilder):
    """Keys for a Cache: tuples of hashable parts. `fast_path` makes the same for plain calls."""

    _takes_any_hashable = True
    token: object | None = None  # set if the cache may hold other functions' keys

    def owns(self, key: object) -> bool:
        return self.token is None or (type(key) is tuple and bool(key) and key[0] is self.token)

    def _part(self, value: object) -> Hashable:
        part = freeze(value)
        hash(part)
        return part

    def _join(self, parts: Sequence[Hashable]) -> Hashable:
        if self.token is not None:
            return (self.token, *parts)
        return parts[0] if len(parts) == 1 and type(parts[0]) is not tuple else tuple(parts)

    def _instance_part(self, instance: object) -> Hashable:
        return self._token_for(instance)


class StableKeyBuilder(KeyBuilder):
    """Keys for a CrossProcessCache: the function's prefix, and a digest of the arguments."""

    def __init__(
        self, function: Function, cache: Any, key: Function | None, ignored: frozenset[str]
    ) -> None:
        # These are slow to import, and a Cache does not need them.
        from hotset.caches.memoize.function_identity import function_prefix
        from hotset.caches.memoize.stable_keys import digest, encode

        super().__init__(function, cache, key, ignored)
        self._encode, self._digest = encode, digest
        self._prefix = function_prefix(function, cache._identity, ignored)

    def owns(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(self._prefix)

    def remember(self, key: Hashable, args: tuple[Any, ...]) -> None:
        """Do nothing: the cache is bounded, and a finalizer must not wait for its locks."""

    def _forget(self, number: int) -> None:
        del self._instances[number]

    def _part(self, value: object) -> bytes:
        return self._encode(value)

    def _join(self, parts: Sequence[bytes]) -> str:
        return self._prefix + self._digest(b"".join(parts))

    def _instance_part(self, instance: object) -> bytes:
        if isinstance(instance, type) and "<" not in instance.__qualname__:
            return self._encode(instance)
        # After a fork, the two copies of an instance are two instances.
        return self._encode((self._token_for(instance).name, os.getpid()))
