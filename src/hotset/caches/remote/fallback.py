"""A RemoteCache as memoized functions use it: while it is unavailable, it is merely empty."""

from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from redis import ResponseError

from hotset.caches.arguments import Ttl
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.tracing import log
from hotset.errors import CacheUnavailable

if TYPE_CHECKING:
    from hotset.caches.remote.cache import RemoteCache

T = TypeVar("T")

# After a failure the server is left alone for this many times as long as the failure took.
_RESTS_PER_FAILURE = 5
_LEAST_REST_SECONDS = 0.1
# Failures closer together than this are one outage, so a cluster that lacks a node logs once.
_CALM_SECONDS = 60


class Fallback:
    def __init__(self, cache: "RemoteCache") -> None:
        self._cache = cache
        self._resting_until = self._outage_until = 0.0

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._cache._flights

    def _fetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        return self._try((NOTHING, False), self._cache._fetch, key, stale)

    async def _afetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        at_hand = self._cache._fetch_at_hand(key, stale)
        return at_hand or await self._unblocked(self._fetch, key, stale)

    async def _unblocked(self, function: Callable[..., T], *arguments: object) -> T:
        return await self._cache._workers.run(function, *arguments)

    def _peek(self, key: Any) -> tuple[Any, float | None] | None:
        return self._try(None, self._cache._peek, key)

    def _claim(self, key: Any, flight: Flight, *, force: bool) -> bool:
        return self._try(True, lambda: self._cache._claim(key, flight, force=force))

    def _is_current(self, key: Any, flight: Flight) -> bool:
        return self._cache._is_current(key, flight)

    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight) -> None:
        self._try(None, self._cache._fulfil, key, value, ttl, flight)

    def _unclaim(self, key: Any, flight: Flight) -> None:
        self._cache._unclaim(key, flight)

    def _try(self, otherwise: T, function: Callable[..., T], *arguments: object) -> T:
        if (started := monotonic()) < self._resting_until:
            return otherwise
        try:
            return function(*arguments)
        except CacheUnavailable as error:
            now = monotonic()
            is_news, self._outage_until = now > self._outage_until, now + _CALM_SECONDS
            rest = max(_RESTS_PER_FAILURE * (now - started), _LEAST_REST_SECONDS)
            if not isinstance(error.__cause__, ResponseError):  # it may refuse only writes
                self._resting_until = now + rest
            if is_news:
                log.warning("memoized functions run without their cache for now: %s", error)
            return otherwise
