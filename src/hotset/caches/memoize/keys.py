"""From a call's arguments to its key: one key for calls that are the same, and never otherwise.

The arguments are bound to the parameters, so `f(1)`, `f(x=1)` and a default of 1 are one call.
Each becomes a part that includes its type, so 1, 1.0 and True are three. The parts are then joined
with something that identifies the function. A method's instance counts by identity, and never by
its address, which a later instance may be given.
"""

from __future__ import annotations

import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

from hotset.caches.base import BaseCache
from hotset.caches.memoize.fast_path import freeze
from hotset.caches.memoize.signatures import ArgumentBinder, Function, Parameter, parameters_of
from hotset.errors import UnstableKey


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
    """Makes one function's keys. The result of `key`, if given, stands in for the arguments."""

    def __init__(
        self, function: Function, cache: BaseCache[Any, Any], key: Function | None
    ) -> None:
        self.binder = ArgumentBinder(function)
        self._name = getattr(function, "__qualname__", repr(function))
        self._cache = cache
        self._key_function = key
        self._instances: dict[int, tuple[InstanceToken, object]] = {}
        scope = self._name.rpartition(".")[0]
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
        values = self.binder.bind(args, kwargs)
        parameters, parts = self.binder.parameters, []
        if self.is_method and values:
            if parameters[0].kind != "VAR_POSITIONAL":
                parts = [self._instance_part(values[0])]
                parameters, values = parameters[1:], values[1:]
            elif args:  # a decorator's *args, of which the instance is the first
                parts, values[0] = [self._instance_part(args[0])], args[1:]
        return self._join([*parts, *map(self._argument_part, parameters, values)])

    def remember(self, key: Hashable, args: tuple[Any, ...]) -> None:
        """Note a key that is about to be stored, so that it goes when its instance does."""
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
            f"{self._name}() cannot be cached by {what}: {cause}. "
            "Give @cached a key= function that returns what identifies the call."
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


class LocalKeyBuilder(KeyBuilder):
    """Keys for a Cache: tuples of hashable parts. `fast_path` makes the same for plain calls."""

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

    def __init__(self, function: Function, cache: Any, key: Function | None) -> None:
        # These are slow to import, and a Cache does not need them.
        from hotset.caches.memoize.function_identity import function_prefix
        from hotset.caches.memoize.stable_keys import digest, encode

        super().__init__(function, cache, key)
        self._encode, self._digest = encode, digest
        self._prefix = function_prefix(function, cache._identity)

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
