"""Every call of a memoized function that the fast path does not answer, and its methods."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Coroutine, Hashable
from typing import TYPE_CHECKING, Any

from hotset.caches.base import BaseCache, CrossProcessCache
from hotset.caches.isolation import Isolation, Undo, register
from hotset.caches.loading import NOTHING
from hotset.caches.loading.load import Load
from hotset.caches.loading.policy import GaveCoroutine, LoadPolicy
from hotset.caches.local.cache import Cache
from hotset.caches.memoize.fast_path import Miss
from hotset.caches.memoize.keys.call_keys import CallKeys
from hotset.caches.memoize.keys_by_cache import GivenCacheKeys, OwnCacheKeys, SharedKeys
from hotset.caches.memoize.leader import Leader
from hotset.caches.memoize.never_hits import NeverHits
from hotset.caches.memoize.signatures import Arguments, Function, Keywords, is_async
from hotset.caches.memoize.wrapper import MemoizedClassMethod, MemoizedFunction

if TYPE_CHECKING:  # slow to import
    from hotset.caches.memoize.function_identity import FunctionIdentity
    from hotset.caches.stats import CacheInfo, FunctionStats

# With these, `inspect` takes the wrapper for a function, and for a coroutine function.
_COPIED_ATTRIBUTES = (*functools.WRAPPER_ASSIGNMENTS, "__code__", "__defaults__", "__kwdefaults__")


class Memoizer:
    """One function's state: its cache, keys and counts. It fills in `wrapper`, which users hold.

    `owns_cache` means that nothing else uses the cache. A copy in another process is given the
    original's `identity`, and `tenant` is a part of that. The other
    arguments are those of `cached`.
    """

    def __init__(
        self,
        wrapper: MemoizedFunction,
        function: Function,
        cache: BaseCache[Any, Any],
        *,
        owns_cache: bool,
        policy: LoadPolicy,
        key: Function | None,
        ignore: frozenset[str],
        version: str | float | None = None,
        identity: FunctionIdentity | None = None,
        tenant: str = "",
    ) -> None:
        self.wrapper, self._function, self._policy = wrapper, function, policy
        self._given_cache, self._cache = cache, cache._lasting
        self._owns_cache, self._key, self._ignore = owns_cache, key, ignore
        self._identity = None if owns_cache else identity or self._identify(version, tenant)
        self._keys = self._new_keys()
        self._never_hits = NeverHits(self._keys.name)
        self._look_up = wrapper._look_up
        self._modes: dict[tuple[bool, bool], tuple[Any, Any]] = {}  # which a call may be reading
        self._times_disabled = int(_is_disabled_by_environment())

        functools.update_wrapper(wrapper, function, _COPIED_ATTRIBUTES)
        vars(wrapper).update(
            cache=cache,
            cache_info=self.cache_info,
            cache_clear=self.cache_clear,
            invalidate=self.invalidate,
        )
        if not hasattr(function, "stats") or hasattr(function, "cache_info"):  # not the user's own
            vars(wrapper)["stats"] = self.stats
        local = cache if isinstance(cache, Cache) else None
        leader = None if local is None else Leader(local, function, policy)
        wrapper._set_up(self, self._keys, policy, local, leader)
        policy.may_become_async = not is_async(function)
        self._set_mode(is_async=not policy.may_become_async)
        if self._keys.is_method or isinstance(wrapper, MemoizedClassMethod):
            self.become_method()
        if owns_cache:
            self._keys.check()
        register(self)

    def _identify(self, version: str | float | None, tenant: str) -> FunctionIdentity:
        from hotset.caches.memoize.function_identity import FunctionIdentity

        scope = self._cache._identity if isinstance(self._cache, CrossProcessCache) else self._cache
        return FunctionIdentity(self._function, scope, self._ignore, version, self._key, tenant)

    def _new_keys(self) -> CallKeys:
        cache, identity = self._cache, self._identity
        common = self.wrapper, self._function, self._key, self._ignore
        if isinstance(cache, CrossProcessCache) and identity:
            return SharedKeys(cache, identity, self._policy, *common)
        if not isinstance(cache, Cache):
            raise TypeError(f"{cache!r} is neither a Cache nor a CrossProcessCache")
        return (
            GivenCacheKeys(cache, identity, *common) if identity else OwnCacheKeys(cache, *common)
        )

    def _set_mode(self, *, is_async: bool) -> None:
        cache = self._cache
        fetch: Callable[[Any, float], tuple[Any, bool]] | None = cache._fetch
        if cache._for_memoizing is not cache:  # it may be unavailable
            fetch = lambda key, grace: cache._for_memoizing._fetch(key, grace)  # noqa: E731
        if is_async and cache._may_block:
            fetch = None  # which would block the event loop
        answer: Callable[..., object] | None = self._answer_async if is_async else None
        if is_disabled := self._times_disabled > 0:
            answer = self._call_function
        self._is_async = is_async
        self.wrapper._set_mode(*self._modes.setdefault((is_async, is_disabled), (fetch, answer)))

    def become_method(self, owner: type | None = None) -> None:
        """From now on, key the first argument by identity, and count the class as its code."""
        if self._identity and owner is not None:
            self._identity.owner = owner
        self._keys.is_method = True
        self.wrapper._key_by_instance()

    def for_another_process(self) -> tuple[Callable[..., object], Function, bool]:
        """What makes its like there. A cache of its own starts empty."""
        cache = self._given_cache
        if isinstance(cache, Cache) and self._owns_cache:
            size, policy = cache.max_bytes, cache.policy
            cache = Cache(cache.max_entries, max_bytes=size, ttl=cache.default_ttl, policy=policy)
        make = functools.partial(
            Memoizer,
            cache=cache,
            owns_cache=self._owns_cache,
            policy=self._policy,
            key=self._key,
            ignore=self._ignore,
            identity=self._identity,
        )
        return make, self._function, self._keys.is_method

    # What users call

    def cache_info(self) -> CacheInfo:
        """Return this function's hits and misses in this process, and its number of entries.

        In a cache that was given to `cached`, counting the entries scans every key.
        """
        import hotset.caches.stats  # `from ... import` is much slower to repeat

        if self._owns_cache:
            size = len(self._cache)
        else:
            self._keys.check()
            size = sum(map(self._keys.is_current, self._cache))
        policy, limit = self._policy, self._cache.max_entries
        return hotset.caches.stats.CacheInfo(policy.hits, policy.misses, limit, size)

    def stats(self) -> FunctionStats:
        """Return this function's figures in this process. Unlike `cache_info`, it never scans."""
        import hotset.caches.stats

        policy = self._policy
        return hotset.caches.stats.FunctionStats(
            hits=policy.hits,
            misses=policy.misses,
            stale_hits=policy.stale_hits,
            errors=policy.errors,
            load_seconds=policy.load_seconds,
            seconds_saved=policy.hits * policy.load_seconds / (policy.loads or 1),
        )

    def cache_clear(self) -> None:
        """Forget this function's results and counts. Other users of the cache keep theirs."""
        self._cache._delete_where(self._keys.owns)
        self._policy.reset_counts()
        if self._owns_cache and isinstance(self._cache, Cache):
            self._cache._reset_figures()

    def invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget one call's result. If it is being loaded, the load stores nothing.

        In a cache that processes share, other versions of the function's code lose theirs too.

        Args:
            *args: The call's positional arguments. Those in `ignore` may be left out.
            **kwargs: The call's keyword arguments.

        Returns:
            Whether a result was stored.

        Raises:
            UnstableKey: No key can be made from one of the arguments.
        """
        return self._cache.delete_many(self._keys.keys_to_invalidate(args, kwargs)) > 0

    # Calls. The two forms take the same steps.

    def answer(self, miss: Miss, args: Arguments, kwargs: Keywords) -> Any:
        keys, key, old = self._keys, miss.key, miss.old
        if key is NOTHING:
            key = keys.key_in(keys.check(), args, kwargs)
        if keys.has_turned_async:  # in another thread, since this call began
            return self.wrapper(*args, **kwargs)
        if not miss.was_read:
            old, is_stale = self._cache._for_memoizing._fetch(key, self._policy.grace)
            if old is not NOTHING and not is_stale:
                self._policy.count_hit()
                return old
        if old is NOTHING and miss.key is not NOTHING:
            key = self._still_current(key, keys.check(), args, kwargs)
            if keys.has_turned_async:
                return self.wrapper(*args, **kwargs)
        try:
            return self._load(key, old, self._function, args, kwargs).run()
        except GaveCoroutine as gave:
            return self.become_async(gave.args[0], args, kwargs)

    async def _answer_async(self, values: Arguments, names: tuple[str, ...]) -> Any:
        found = self._look_up(values, names)
        if type(found) is not Miss:
            return found
        count = len(values) - len(names)
        kwargs = dict(zip(names, values[count:], strict=True))
        return await self._answer_miss(found, self._function, values[:count], kwargs)

    async def _answer_miss(
        self, miss: Miss, function: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        keys, key, old, cache = self._keys, miss.key, miss.old, self._cache._for_memoizing
        if key is NOTHING:
            key = keys.key_in(await cache._run_check(keys.check), args, kwargs)
        if not miss.was_read:
            old, is_stale = await cache._afetch(key, self._policy.grace)
            if old is not NOTHING and not is_stale:
                self._policy.count_hit()
                return old
        if old is NOTHING and miss.key is not NOTHING and not self._owns_cache:
            key = self._still_current(key, await cache._run_check(keys.check), args, kwargs)
        return await self._load(key, old, function, args, kwargs).run_async()

    def _still_current(self, key: Any, space: Any, args: Arguments, kwargs: Keywords) -> Hashable:
        """A result must not be stored for code that has changed, or is no longer listed."""
        return key if self._keys.is_current(key) else self._keys.key_in(space, args, kwargs)

    def _load(
        self, key: Hashable, old: Any, function: Function, args: Arguments, kwargs: Keywords
    ) -> Load:
        if old is NOTHING:  # or else the Load counts the call, once it knows the value's age
            self._policy.count_miss()
            self.watch_miss(args, kwargs)
        keys = self._keys
        load = Load(
            self._cache._for_memoizing,
            self._cache._flight_key(key),
            functools.partial(function, *args, **kwargs),
            self._policy,
            old,
            functools.partial(keys.remember, key, args, kwargs) if keys.is_method else None,
        )
        keys.note_load(load)
        return load

    def watch_miss(self, args: Arguments, kwargs: Keywords) -> bool:
        """Look for a reason why it may never hit. Return whether later misses matter."""
        if self._never_hits.is_done:
            return False
        if self._policy.hits:
            self._never_hits.stop()
        else:
            arguments = self._keys.by_identity(args, kwargs)
            self._never_hits.note_miss(arguments, self._keys.instance_name)
        return not self._never_hits.is_done

    def become_async(
        self, coroutine: Coroutine[Any, Any, Any], args: Arguments, kwargs: Keywords
    ) -> Coroutine[Any, Any, Any]:
        """For a plain function that has given a coroutine, as a decorator of an `async def` does.

        Only a call can tell, since another such decorator may run the coroutine itself.
        """
        if not self._keys.has_turned_async:
            self._set_mode(is_async=True)
            self._keys.has_turned_async = True
            self.wrapper._set_space(None)
            self._policy.reset_counts()
        return self._answer_with([coroutine], args, kwargs)

    async def _answer_with(
        self, unused: list[Coroutine[Any, Any, Any]], args: Arguments, kwargs: Keywords
    ) -> Any:
        def function(*args: Any, **kwargs: Any) -> Any:
            return unused.pop() if unused else self._function(*args, **kwargs)

        try:
            return await self._answer_miss(Miss(), function, args, kwargs)
        finally:
            if unused:
                unused.pop().close()

    # For `hotset.testing`

    def disable(self) -> Undo:
        self._count_disabling(1)
        return lambda memoizer: memoizer._count_disabling(-1)

    def _count_disabling(self, change: int) -> None:
        self._times_disabled += change
        self._set_mode(is_async=self._is_async)

    def _call_function(self, values: Arguments, names: tuple[str, ...]) -> Any:
        count = len(values) - len(names)
        return self._function(*values[:count], **dict(zip(names, values[count:], strict=True)))

    def _isolate(self, isolation: Isolation) -> Undo:
        """Its results are in its cache, which is isolated itself."""
        history, known = LoadPolicy(None, None), self._keys.swap_known_versions(None)
        self._policy.swap_history(history)
        never_hits, self._never_hits = self._never_hits, NeverHits(self._keys.name)

        def undo(memoizer: Memoizer) -> None:
            memoizer._policy.swap_history(history)
            memoizer._keys.swap_known_versions(known)
            memoizer._never_hits = never_hits

        return undo

    def _advance(self, seconds: float) -> None:
        """A result's age follows from the time that it has left in its cache."""


def _is_disabled_by_environment() -> bool:
    return os.environ.get("HOTSET_DISABLE", "").lower() not in ("", "0", "false", "no", "off")
