"""How each sort of cache tells one function's keys from another's, and from its older code's."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from hotset.caches.base import CrossProcessCache
from hotset.caches.loading.policy import LoadPolicy
from hotset.caches.local.cache import Cache
from hotset.caches.memoize.keys.call_keys import CallKeys
from hotset.caches.memoize.keys.key_space import KeySpace
from hotset.caches.memoize.keys.local_keys import LocalKeySpace

if TYPE_CHECKING:  # slow to import, and a function's own Cache needs none of them
    from hotset.caches.memoize.function_identity import FunctionIdentity
    from hotset.caches.memoize.keys.stable_keys import StableKeySpace

_MOST_TOKENS = 32


class OwnCacheKeys(CallKeys):
    """For a Cache that holds nothing else, so that its keys need not name the function."""

    def __init__(self, cache: Cache[Any, Any], *common: Any) -> None:
        super().__init__(cache, *common)
        self._cache = cache
        if self.binder.plain_defaults:  # which keys leave out, and the next run may have others
            cache._scope = ..., ascii(self.binder.plain_defaults)

    def check(self, *, strict: bool = False) -> KeySpace:
        token = None
        if self.has_turned_async:
            token = ..., "async"
        elif self._signature.is_variadic:
            token = ..., "variadic"  # since a released snapshot has `f(1, 2)` as `f((1, 2))` is now
        if not (isinstance(space := self.space, LocalKeySpace) and space.token == token):
            space = LocalKeySpace(self._cache, token)
        return self._use(space)

    def owns(self, key: object) -> bool:
        return True

    def is_current(self, key: object) -> bool:
        if not self.has_turned_async:
            return True
        space = self.space
        return isinstance(space, LocalKeySpace) and type(key) is tuple and key[:1] == (space.token,)

    def _in_every_version(self, key: Hashable, space: KeySpace) -> list[Hashable]:
        return [key]


class _IdentifiedKeys(CallKeys):
    """For a cache that other functions may use, now or in another run."""

    _code: tuple[str, KeySpace] | None = None  # its digest, and what notices a change

    def _identify(self, identity: FunctionIdentity) -> None:
        """Keys leave out plain defaults, so those count here, even if `version` is given.

        They are a deploy's doing, unless the function is one of many that another makes.
        """
        from hotset.caches.memoize.identity.descriptions import digest_of

        self._identity, self._defaults = identity, digest_of(ascii(self.binder.plain_defaults))[:16]
        self._family = identity.family + (self._defaults if "<" in self.name else "")

    def _code_now(self) -> tuple[str, tuple[Any, ...]]:
        """Its digest and its bindings. The first call waits until helpers have been defined."""
        if (known := self._code) is None or known[1].has_code_changed():
            code = self._identity.code()
            known = self._code = code.digest + self._defaults, KeySpace(code.bindings, False)
        return known[0] + "async" * self.has_turned_async, known[1].bindings


class GivenCacheKeys(_IdentifiedKeys):
    """For a Cache that was given to `cached`. Each key starts with text that names the code."""

    def __init__(self, cache: Cache[Any, Any], identity: FunctionIdentity, *common: Any) -> None:
        super().__init__(cache, *common)
        self._identify(identity)
        self._family += _number_of_namespace(cache, self._family, identity.namespace)
        self._cache = cache
        # Of the family's versions that may have entries, the oldest first.
        self._tokens: dict[str, None] = cache._memoized.setdefault(("tokens", self._family), {})

    def check(self, *, strict: bool = False) -> KeySpace:
        code, bindings = self._code_now()
        token, space = sys.intern(f"{self._family}:{code}"), self.space
        if not (
            isinstance(space, LocalKeySpace) and space.token is token and space.bindings is bindings
        ):
            space = LocalKeySpace(self._cache, token, bindings)
        if token not in self._tokens:
            self._tokens[token] = None
            self._forget_old_versions()
        return self._use(space)

    def _forget_old_versions(self) -> None:
        """A version may come back, so it must not keep entries that no invalidation reaches."""
        if len(tokens := list(self._tokens)) > 2 * _MOST_TOKENS:
            old = set(tokens[:-_MOST_TOKENS])
            self._cache._delete_where(lambda key: _token_in(key) in old)
            for token in old:
                self._tokens.pop(token, None)

    def owns(self, key: object) -> bool:
        return _token_in(key).startswith(f"{self._family}:")

    def is_current(self, key: object) -> bool:
        return isinstance(self.space, LocalKeySpace) and _token_in(key) == self.space.token

    def _in_every_version(self, key: tuple[Hashable, ...], space: KeySpace) -> list[Hashable]:
        return [(token, *key[1:]) for token in list(self._tokens)]


def _number_of_namespace(cache: Cache[Any, Any], family: str, namespace: dict[str, Any]) -> str:
    """Source that is run twice, as a plugin may be, has the same code and other globals."""
    if namespace.get("__name__", "__main__") == "__main__" and "__file__" not in namespace:
        return ""  # a notebook's, or no module's
    numbers = cache._memoized.setdefault(("numbers", family), itertools.count(1))
    last, number = cache._memoized.setdefault(("namespace", family), (namespace, 0))
    if last is not namespace:
        number = next(numbers)
        cache._memoized["namespace", family] = namespace, number
    return f"#{number}" if number else ""


def _token_in(key: object) -> str:
    return key[0] if type(key) is tuple and key and type(key[0]) is str else ""


class SharedKeys(_IdentifiedKeys):
    """For a cache that processes share: a prefix for the code, and a digest of the arguments."""

    _takes_any_hashable = False
    space: StableKeySpace | None

    def __init__(
        self, cache: CrossProcessCache, identity: FunctionIdentity, policy: LoadPolicy, *common: Any
    ) -> None:
        from hotset.caches.memoize.versions import Versions

        super().__init__(None, *common)
        lifetime = policy.ttl + policy.grace if isinstance(policy.ttl, float) else math.inf
        self._identify(identity)
        self._versions = Versions(cache, self._family, lifetime if lifetime < 1e12 else None)

    def check(self, *, strict: bool = False) -> KeySpace:
        from hotset.caches.memoize.keys.stable_keys import StableKeySpace

        code, bindings = self._code_now()
        listed = self._versions.register(code, strict=strict)
        space = self.space
        if not (space and space.registration is listed and space.bindings is bindings):
            space = StableKeySpace(listed, bindings)
        return self._use(space)

    def note_load(self, load: object) -> None:
        self._versions.keep_during(load)

    def swap_known_versions(self, known: Any) -> Any:
        self._wrapper._set_space(None)
        self.space = None
        return self._versions.swap_known(known)

    def owns(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(f"{self._family}:")

    def is_current(self, key: object) -> bool:
        space = self.space
        return isinstance(key, str) and space is not None and key.startswith(space.prefix)

    def _in_every_version(self, key: str, space: Any) -> list[Hashable]:
        digest = key.rpartition(":")[2]
        return [prefix + digest for prefix in space.registration.prefixes]
