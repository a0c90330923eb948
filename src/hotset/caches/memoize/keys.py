"""From a call's arguments to its key: one key for calls that are the same, and never otherwise."""

import inspect
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from inspect import Parameter
from typing import Any

from hotset.caches.base import BaseCache
from hotset.caches.memoize.fast_path import freeze
from hotset.errors import UnstableKey

Function = Callable[..., Any]

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_ANY_CALL = inspect.signature(lambda *args, **kwargs: None)


def _signature(function: Function, *, follow_wrapped: bool) -> inspect.Signature:
    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):
        return _ANY_CALL


class Binder:
    """Puts arguments in the order of the parameters, with the defaults filled in."""

    def __init__(self, function: Function) -> None:
        # A decorator may take other arguments than the function that it says it wraps.
        self._signature = _signature(function, follow_wrapped=False)
        self.parameters = list(self._signature.parameters.values())
        self.is_plain = all(each.kind in _POSITIONAL for each in self.parameters)
        self._positions = {each.name: n for n, each in enumerate(self.parameters)}
        self._is_simple = all(
            each.kind is Parameter.POSITIONAL_OR_KEYWORD for each in self.parameters
        )
        self._defaults = [each.default for each in self.parameters]

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        if self._is_simple and len(args) <= len(self._defaults):
            values = [*args, *self._defaults[len(args) :]]
            for name, value in kwargs.items():
                if self._positions.get(name, -1) < len(args):
                    break
                values[self._positions[name]] = value
            else:
                if not any(value is Parameter.empty for value in values):
                    return values
        bound = self._signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return list(bound.arguments.values())


class Instance:
    """Stands for a method's `self` in keys, by identity and without keeping it alive."""

    def __init__(self) -> None:
        self.name = os.urandom(16)
        self.keys: set[Hashable] = set()
        self._prune_at = 64

    def remember(self, key: Hashable, cache: BaseCache[Any, Any]) -> None:
        if len(self.keys) >= self._prune_at:
            self.keys -= {each for each in self.keys.copy() if each not in cache}
            self._prune_at = 2 * len(self.keys) + 64
        self.keys.add(key)


class Keys(ABC):
    def __init__(
        self, function: Function, cache: BaseCache[Any, Any], key: Function | None
    ) -> None:
        self.binder = Binder(function)
        self._name = getattr(function, "__qualname__", repr(function))
        self._cache = cache
        self._custom = key
        self._instances: dict[int, tuple[Instance, object]] = {}
        scope = self._name.rpartition(".")[0]
        first = next(iter(_signature(function, follow_wrapped=True).parameters), "")
        self.is_method = bool(scope) and not scope.endswith(">") and first in ("self", "cls")

    @abstractmethod
    def owns(self, key: object) -> bool:
        """Whether a key of the cache is one of this function's."""

    @abstractmethod
    def _part(self, value: object) -> Any: ...

    @abstractmethod
    def _whole(self, parts: Sequence[Any]) -> Hashable: ...

    @abstractmethod
    def _instance_part(self, instance: object) -> Any: ...

    def of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Hashable:
        if self._custom:
            return self._whole([self._checked(self._custom(*args, **kwargs), "the result of key=")])
        values = self.binder.bind(args, kwargs)
        parameters, parts = self.binder.parameters, []
        if self.is_method and values:
            if parameters[0].kind is not Parameter.VAR_POSITIONAL:
                parts = [self._instance_part(values[0])]
                parameters, values = parameters[1:], values[1:]
            elif args:  # a decorator's *args, of which the instance is the first
                parts, values[0] = [self._instance_part(args[0])], args[1:]
        return self._whole([*parts, *map(self._argument, parameters, values)])

    def remember(self, key: Hashable, args: tuple[Any, ...]) -> None:
        """Note a key that is about to be stored, so that it goes when its instance does."""
        if self.is_method and args and (found := self._instances.get(id(args[0]))):
            found[0].remember(key, self._cache)

    def _argument(self, parameter: Parameter, value: object) -> Any:
        try:
            return self._checked(value, f"the argument {parameter.name!r}")
        except UnstableKey:
            if value is not parameter.default:
                raise
            return self._part((Parameter, "the default"))

    def _checked(self, value: object, what: str) -> Any:
        try:
            return self._part(value)
        except (TypeError, RecursionError) as error:
            raise self._unstable(what, error) from None

    def _unstable(self, what: str, cause: object) -> UnstableKey:
        return UnstableKey(
            f"{self._name}() cannot be cached by {what}: {cause}. "
            "Give @cached a key= function that returns what identifies the call."
        )

    def _instance(self, owner: object) -> Instance:
        number = id(owner)
        if number not in self._instances:
            try:
                reference = weakref.ref(owner, lambda _: self._forget(number))
            except TypeError:
                cause = f"{type(owner).__qualname__} instances cannot be weakly referenced"
                raise self._unstable("the argument 'self'", cause) from None
            self._instances.setdefault(number, (Instance(), reference))
        return self._instances[number][0]

    def _forget(self, number: int) -> None:
        self._cache.delete_many(self._instances.pop(number)[0].keys)


class LocalKeys(Keys):
    """The native wrapper makes the same keys for plain calls."""

    token: object | None = None  # set if the cache may hold other functions' keys

    def owns(self, key: object) -> bool:
        return self.token is None or (type(key) is tuple and bool(key) and key[0] is self.token)

    def _part(self, value: object) -> Hashable:
        part = freeze(value)
        hash(part)
        return part

    def _whole(self, parts: Sequence[Hashable]) -> Hashable:
        if self.token is not None:
            return (self.token, *parts)
        return parts[0] if len(parts) == 1 and type(parts[0]) is not tuple else tuple(parts)

    def _instance_part(self, instance: object) -> Hashable:
        return self._instance(instance)


class SharedKeys(Keys):
    def __init__(self, function: Function, cache: Any, key: Function | None) -> None:
        # Only a shared cache needs all that these import.
        from hotset.caches.memoize.function_identity import function_prefix
        from hotset.caches.memoize.stable_keys import digest, spell

        super().__init__(function, cache, key)
        self._spell, self._digest = spell, digest
        self._prefix = function_prefix(function, cache._seed)

    def owns(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(self._prefix)

    def remember(self, key: Hashable, args: tuple[Any, ...]) -> None:
        """The store is bounded, and is no place to wait for a lock from a finalizer."""

    def _forget(self, number: int) -> None:
        del self._instances[number]

    def _part(self, value: object) -> bytes:
        return self._spell(value)

    def _whole(self, parts: Sequence[bytes]) -> str:
        return self._prefix + self._digest(b"".join(parts))

    def _instance_part(self, instance: object) -> bytes:
        if isinstance(instance, type) and "<" not in instance.__qualname__:
            return self._spell(instance)
        # After a fork, the two copies of an instance are two instances.
        return self._spell((self._instance(instance).name, os.getpid()))
