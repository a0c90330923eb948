"""The @cached decorator, which checks its options."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Protocol, overload

from hotset.caches.arguments import (
    UNSET,
    Duration,
    Ttl,
    Unset,
    default_seconds,
    known_elsewhere_as,
    seconds_in,
)
from hotset.caches.base import BaseCache
from hotset.caches.loading.policy import DEFAULT_LOAD_TIMEOUT, LoadPolicy, TtlOfResult
from hotset.caches.local.cache import Cache
from hotset.caches.memoize.memoizer import Memoizer
from hotset.caches.memoize.protocols import (
    MYPY,
    CachedFunction,
    CachedMethod,
    Decorator,
    Method,
    P,
    Property,
    R,
)
from hotset.caches.memoize.signatures import is_generator
from hotset.caches.memoize.wrapper import MemoizedClassMethod, MemoizedFunction

DEFAULT_ENTRIES = 1024


class DjangoCache(Protocol):
    """A backend, or the proxy for one that `django.core.cache.cache` is."""

    def get_or_set(self, key: Any, default: Any) -> Any: ...


@overload
def cached(
    cache: BaseCache[Any, Any] | DjangoCache | None = None,
    *,
    max_entries: int | Unset | None = ...,
    max_bytes: int | str | None = None,
    policy: str | None = None,
    ttl: Ttl | TtlOfResult = ...,
    stale: Duration | None = None,
    stale_if_error: Duration | None = None,
    background: bool = False,
    jitter: float = 0,
    load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    shield: bool = True,
    key: Callable[..., object] | None = None,
    ignore: Iterable[str] = (),
    version: str | float | None = None,
    unless: Callable[[Any], object] | None = None,
) -> Decorator: ...


if not MYPY:

    @overload
    def cached(cache: Property) -> Property: ...
    @overload
    def cached(cache: Method[P, R]) -> CachedMethod[P, R]: ...


@overload
def cached(cache: Callable[P, R]) -> CachedFunction[P, R]: ...
@known_elsewhere_as(maxsize="max_entries", expire="ttl")
def cached(
    cache: Any = None,
    *,
    max_entries: int | Unset | None = UNSET,
    max_bytes: int | str | None = None,
    policy: str | None = None,
    ttl: Ttl | TtlOfResult = UNSET,
    stale: Duration | None = None,
    stale_if_error: Duration | None = None,
    background: bool = False,
    jitter: float = 0,
    load_timeout: Duration | None = DEFAULT_LOAD_TIMEOUT,
    shield: bool = True,
    key: Callable[..., object] | None = None,
    ignore: Iterable[str] = (),
    version: str | float | None = None,
    unless: Callable[[Any], object] | None = None,
) -> Any:
    """Memoize a function, coroutine, method, class method, static method or property.

    It runs once for each set of arguments, however many threads, tasks or processes ask at once.

    Args:
        cache: Where the results go: one of hotset's caches, or a Django cache with its backend.
            Without one, the function gets a Cache of its own. In a bare
            `@cached`, this is the function.
        max_entries: The limit on its own cache's entries: 1024, unless `max_bytes` is given.
            None is unbounded.
        max_bytes: The limit on its own cache's bytes, as a number or text such as "64MiB".
        policy: What its own cache evicts first: "lru" (the default), "fifo", "lfu" or "tinylfu".
        ttl: How long a result lasts: seconds, a timedelta, text such as "5m", or a function of the
            result that gives one of those. The default is the cache's. None never expires.
        stale: For this long past `ttl`, one caller refreshes a result while the others get the
            old one.
        stale_if_error: For this long past `ttl`, a run that raises an Exception gives the old
            result instead, and is logged. Retries back off.
        background: Refresh under `stale` in a task or a thread, so that nobody waits for it.
        jitter: Shorten each TTL by a random share of at most this, from 0 to 1.
        load_timeout: A run that is older than this is no longer waited for: one waiter starts
            another, and the first to end answers all. None waits without end.
        shield: With False, a coroutine is cancelled with the caller that started it, and a waiter
            takes over.
        key: A function of the same arguments, whose result stands in for them in the key.
        ignore: The names of parameters, `self` too, that are no part of the key.
        version: With this, the function is known by its name, closure and version, and not by its
            code. So its results outlive an edit, until the version is changed.
        unless: A function of the result. If it is true, the result is returned but not stored.

    Returns:
        The memoized function, or a decorator that makes one. It has `cache`, `cache_info()`,
        `stats()`, `cache_clear()` and `invalidate(...)`. Calling it raises UnstableKey if no key
        can be made from an argument, and RecursiveLoad if it would have to wait for itself.

    Raises:
        TypeError: The function is a generator function, limits were given along with a cache,
            or `ignore` names no parameter of the function or was given along with `key`.
        ValueError: A duration, a limit, the policy or `jitter` is not valid, a stale period has no
            TTL, or `background` has no `stale`.
    """
    tenant = ""
    if not callable(cache) and hasattr(cache, "get_or_set"):
        cache, its_ttl, tenant = _behind(cache)
        ttl = its_ttl if ttl is UNSET else ttl
    given = cache if isinstance(cache, BaseCache) else None
    if given is not None and (max_entries is not UNSET or max_bytes is not None or policy):
        raise TypeError("max_entries, max_bytes and policy belong to the cache that you gave")
    if max_entries is UNSET:
        max_entries = None if max_bytes else DEFAULT_ENTRIES
    own_ttl = None if ttl is UNSET or ttl is None or callable(ttl) else default_seconds(ttl)
    if ttl is UNSET:
        ttl = given.default_ttl if given is not None else None
    stale = _stale_seconds(stale, "stale", has_ttl=ttl is not None)
    stale_if_error = _stale_seconds(stale_if_error, "stale_if_error", has_ttl=ttl is not None)
    if background and not stale:
        raise ValueError("background needs stale, for which the old result is given meanwhile")
    if not (isinstance(jitter, int | float) and 0 <= jitter <= 1):
        raise ValueError(f"jitter must be a share from 0 to 1, not {jitter!r}")
    if not isinstance(version, str | int | float | None):
        raise TypeError(f"version must be text or a number, not {version!r}")

    def new_load_policy() -> LoadPolicy:
        """Each function has its own, which also holds its counts."""
        loading = LoadPolicy(ttl, load_timeout)
        loading.stale, loading.stale_if_error = stale, stale_if_error
        loading.grace, loading.jitter = max(stale, stale_if_error), jitter
        loading.background, loading.shield, loading.unless = background, shield, unless
        return loading

    ignored = _names_in(ignore)
    if ignored and key:
        raise TypeError("give either key or ignore, since key already chooses what counts")

    def decorate(target: Any) -> Any:
        if isinstance(target, property):
            return target.getter(decorate(target.fget))
        if isinstance(target, staticmethod):
            return staticmethod(decorate(target.__func__))
        function = target.__func__ if isinstance(target, classmethod) else target
        _check_function(function)
        its_cache = given
        if its_cache is None:
            its_cache = Cache(max_entries, max_bytes=max_bytes, ttl=own_ttl, policy=policy or "lru")
        return Memoizer(
            MemoizedFunction() if function is target else MemoizedClassMethod(),
            function,
            its_cache,
            owns_cache=given is None,
            policy=new_load_policy(),
            key=key,
            ignore=ignored,
            version=version,
            tenant=tenant,
        ).wrapper

    return decorate if cache is given else decorate(cache)


def _behind(backend: DjangoCache) -> tuple[BaseCache[Any, Any], Ttl, str]:
    """A backend's cache, its default TTL, and what sets its keys apart from another site's."""
    if not (describe := getattr(backend, "__hotset_cache__", None)):
        raise TypeError(
            'cached takes a Django cache only if its BACKEND is "hotset.django.HotsetCache". '
            "In tests, keep that backend and use hotset.testing.isolated()."
        )
    described: tuple[BaseCache[Any, Any], Ttl, str] = describe()
    return described


def _stale_seconds(period: Duration | None, name: str, *, has_ttl: bool) -> float:
    seconds = 0 if period is None else seconds_in(period, name)
    if not 0 <= seconds < 1e12:
        raise ValueError(f"{name} must be a length of time, not {period!r}")
    if seconds and not has_ttl:
        raise ValueError(f"{name} needs a ttl, after which a result becomes stale")
    return seconds


def _names_in(ignore: Iterable[str]) -> frozenset[str]:
    """One name may stand alone."""
    names = (
        list(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    )
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"ignore takes the names of parameters, not {ignore!r}")
    return frozenset(names)


def _check_function(function: object) -> None:
    if not callable(function):
        raise TypeError(
            f"cached takes a function or one of hotset's caches, not {function!r}. "
            "For a size, write cached(max_entries=...)."
        )
    if is_generator(function):
        raise TypeError(
            f"{getattr(function, '__qualname__', function)} is a generator function, and a "
            "generator can be read only once. Cache a function that returns a list."
        )
