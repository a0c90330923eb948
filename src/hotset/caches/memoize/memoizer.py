"""Every call of a memoized function that the fast path does not answer, and its methods."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from types import MethodType
from typing import TYPE_CHECKING, Any

from hotset.caches.base import BaseCache
from hotset.caches.loading import NOTHING
from hotset.caches.loading.load import Load
from hotset.caches.loading.policy import LoadPolicy
from hotset.caches.local.cache import Cache
from hotset.caches.memoize.fast_path import MemoizedFunction
from hotset.caches.memoize.keys import KeyBuilder, LocalKeyBuilder, StableKeyBuilder
from hotset.caches.memoize.never_hits import NeverHits
from hotset.caches.memoize.signatures import Function, is_async

if TYPE_CHECKING:  # slow to import
    from hotset.caches.stats import CacheInfo, FunctionStats

# With these, `inspect` takes the wrapper for a function, and for a coroutine function.
_COPIED_ATTRIBUTES = (*functools.WRAPPER_ASSIGNMENTS, "__code__", "__defaults__", "__kwdefaults__")


class Memoizer:
    """One function's state: its cache, keys and counts. Users hold its `wrapper`.

    `owns_cache` means that nothing else uses the cache, and `binds_class` that the function is a
    class method. The other arguments are those of `cached`.
    """

    def __init__(
        self,
        function: Function,
        cache: BaseCache[Any, Any],
        *,
        owns_cache: bool,
        policy: LoadPolicy,
        key: Function | None,
        ignore: frozenset[str],
        version: str | float | None,
        binds_class: bool,
    ) -> None:
        self._function, self._cache, self._policy = function, cache, policy
        self._owns_cache, self._binds_class = owns_cache, binds_class
        self.call = self._call_async if is_async(function) else self._call

        self.wrapper = MemoizedFunction(self)
        functools.update_wrapper(self.wrapper, function, _COPIED_ATTRIBUTES)
        vars(self.wrapper).update(
            cache=cache,
            cache_info=self.cache_info,
            cache_clear=self.cache_clear,
            invalidate=self.invalidate,
            stats=self.stats,
        )
        self._keys: KeyBuilder
        if isinstance(cache, Cache):
            self._keys = keys = LocalKeyBuilder(function, cache, key, ignore)
            keys.token = None if owns_cache else object()
            if keys.binder.is_all_positional and not (key or ignore or is_async(function)):
                self.wrapper._set_fast_path(
                    cache, keys.token, len(keys.binder.parameters), policy.grace
                )
        else:
            self._keys = StableKeyBuilder(function, cache, key, ignore)
        self._never_hits = NeverHits(self._keys.name)
        if self._keys.is_method or binds_class:
            self.become_method()

    def become_method(self) -> None:
        """From now on, key the first argument by identity, which the fast path cannot."""
        self._keys.is_method = True
        self.wrapper._set_fast_path(None, None, 0, 0)

    def bind(self, instance: object, owner: type | None) -> object:
        """What the wrapper gives when it is read as an attribute of a class or an instance."""
        if self._binds_class:
            return BoundMethod(self.wrapper, owner or type(instance))
        return self.wrapper if instance is None else BoundMethod(self.wrapper, instance)

    def cache_info(self) -> CacheInfo:
        """Return this function's hits and misses in this process, and its number of entries.

        In a cache that was given to `cached`, counting the entries scans every key.
        """
        import hotset.caches.stats  # `from ... import` is much slower to repeat

        size = len(self._cache) if self._owns_cache else sum(map(self._keys.owns, self._cache))
        limit = self._cache.max_entries
        return hotset.caches.stats.CacheInfo(self._hits, self._policy.misses, limit, size)

    def stats(self) -> FunctionStats:
        """Return this function's figures in this process. Unlike `cache_info`, it never scans."""
        import hotset.caches.stats

        policy = self._policy
        return hotset.caches.stats.FunctionStats(
            hits=self._hits,
            misses=policy.misses,
            stale_hits=policy.stale_hits,
            errors=policy.errors,
            load_seconds=policy.load_seconds,
            seconds_saved=self._hits * policy.load_seconds / (policy.loads or 1),
        )

    @property
    def _hits(self) -> int:
        return self._policy.hits + self.wrapper.plain_hits

    def cache_clear(self) -> None:
        """Forget this function's results and counts. Other users of the cache keep theirs."""
        self._cache._delete_where(self._keys.owns)
        self._policy.reset_counts()
        self.wrapper.plain_hits = 0
        if self._owns_cache and isinstance(self._cache, Cache):
            self._cache._reset_figures()

    def invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget one call's result. If it is being loaded, the load stores nothing.

        Args:
            *args: The call's positional arguments. Those in `ignore` may be left out.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether a result was stored.

        Raises:
            UnstableKey: No key can be made from one of the arguments.
        """
        keys = self._keys.keys_to_invalidate(args, kwargs)
        return any([self._cache.delete(key) for key in keys])  # noqa: C419  # every one of them

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        key = self._keys.key_for(args, kwargs)
        value, is_stale = self._cache._for_memoizing._fetch(key, self._policy.grace)
        if value is NOTHING or is_stale:
            return self._load(key, value, args, kwargs).run()
        self._policy.count_hit()
        return value

    async def _call_async(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        key = self._keys.key_for(args, kwargs)
        value, is_stale = await self._cache._for_memoizing._afetch(key, self._policy.grace)
        if value is NOTHING or is_stale:
            return await self._load(key, value, args, kwargs).run_async()
        self._policy.count_hit()
        return value

    def _load(self, key: Hashable, old: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Load:
        if old is NOTHING:  # or else the Load counts the call, once it knows the value's age
            self._policy.count_miss()
            if not self._never_hits.is_done:
                self._watch_for_hits(args, kwargs)
        return Load(
            self._cache._for_memoizing,
            self._cache._flight_key(key),
            functools.partial(self._function, *args, **kwargs),
            self._policy,
            old,
            functools.partial(self._keys.remember, key, args) if self._keys.is_method else None,
        )

    def _watch_for_hits(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if self._hits:
            self._never_hits.stop()
        else:
            arguments = self._keys.by_identity(args, kwargs)
            self._never_hits.note_miss(arguments, self._keys.instance_name)


class BoundMethod(functools.partial[Any]):
    """A memoized method of one instance, whose `invalidate` needs no `self` either."""

    def invalidate(self, /, *args: Any, **kwargs: Any) -> Any:
        """Forget this instance's result for `args` and `kwargs`. Return whether it had one."""
        return vars(self.func)["invalidate"](*self.args, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name == "__self__":
            return self.args[0]
        value = getattr(self.func, name)
        return MethodType(value, self.args[0]) if name == "__wrapped__" else value

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, BoundMethod)
            and self.func is other.func
            and self.args[0] is other.args[0]
        )

    def __hash__(self) -> int:
        return hash((self.func, id(self.args[0])))
