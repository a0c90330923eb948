"""A RemoteCache as memoized functions use it: while it is unavailable, it is merely empty."""

from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar

from redis import ResponseError

from hotset.caches.arguments import Ttl
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.loading.load import Loadable
from hotset.caches.remote.workers import Workers
from hotset.caches.tracing import log
from hotset.errors import CacheUnavailable

T = TypeVar("T")

# After a failure the server is left alone for this many times as long as the failure took.
_BACKOFF_FACTOR = 5
_LEAST_BACKOFF_SECONDS = 0.1
# Failures closer together than this are one outage, so a cluster that lacks a node logs once.
_OUTAGE_GAP_SECONDS = 60


class Fallback:
    """A Loadable that turns CacheUnavailable into a miss, a granted claim or a skipped write.

    `fetch_near` answers from the near cache alone. `store_result` is the cache's `_store_loaded`,
    except that it raises CacheUnavailable and does not log it.
    """

    def __init__(
        self,
        cache: Loadable,
        workers: Workers,
        fetch_near: Callable[[Any, float], tuple[Any, bool] | None],
        store_result: Callable[[Any, Any, Ttl, Flight], None],
    ) -> None:
        self._cache, self._workers = cache, workers
        self._fetch_near, self._store_result = fetch_near, store_result
        self._backoff_until = self._outage_until = 0.0

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._cache._flights

    def _offer(self, key: Any, flight: Flight) -> Flight:
        return self._cache._offer(key, flight)

    def _fetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        return self.attempt((NOTHING, False), self._cache._fetch, key, stale)

    async def _afetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        near_hit = self._fetch_near(key, stale)
        return near_hit or await self._run_blocking(self._fetch, key, stale)

    async def _run_blocking(self, function: Callable[..., T], *arguments: object) -> T:
        return await self._workers.run(function, *arguments)

    def _peek_readable(self, key: Any) -> tuple[Any, float | None] | None:
        return self.attempt(None, self._cache._peek_readable, key)

    def _claim(self, key: Any, flight: Flight, *, force: bool) -> bool:
        return self.attempt(True, lambda: self._cache._claim(key, flight, force=force))

    def _is_current(self, key: Any, flight: Flight) -> bool:
        return self._cache._is_current(key, flight)

    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight) -> None:
        self.attempt(None, self._store_result, key, value, ttl, flight)

    def _unclaim(self, key: Any, flight: Flight) -> None:
        self._cache._unclaim(key, flight)

    def attempt(self, otherwise: T, function: Callable[..., T], *arguments: object) -> T:
        """Return the function's result, or `otherwise` while the cache is unavailable."""
        if (started := monotonic()) < self._backoff_until:
            return otherwise
        try:
            return function(*arguments)
        except CacheUnavailable as error:
            now = monotonic()
            is_new_outage = now > self._outage_until
            self._outage_until = now + _OUTAGE_GAP_SECONDS
            backoff = max(_BACKOFF_FACTOR * (now - started), _LEAST_BACKOFF_SECONDS)
            if not isinstance(error.__cause__, ResponseError):  # it may refuse only writes
                self._backoff_until = now + backoff
            if is_new_outage:
                log.warning("memoized functions run without their cache for now: %s", error)
            return otherwise
