"""A RemoteCache as memoized functions use it: while it is unavailable, it is merely empty."""

from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any, Protocol, TypeVar

from redis import ResponseError

from hotset.caches.arguments import Ttl
from hotset.caches.loading import NOTHING, Flight
from hotset.caches.loading.load import Loadable, Peeked
from hotset.caches.tracing import log
from hotset.errors import CacheUnavailable

T = TypeVar("T")

# After a failure the server is left alone for this many times as long as the failure took.
_BACKOFF_FACTOR = 5
_LEAST_BACKOFF_SECONDS = 0.1
# Failures closer together than this are one outage, so a cluster that lacks a node logs once.
_OUTAGE_GAP_SECONDS = 60


class Unreliable(Loadable, Protocol):
    """A Loadable that can raise CacheUnavailable."""

    def _fetch_near(self, key: Any, stale: float, /) -> tuple[Any, bool] | None:
        """Answer from the near cache alone, or return None."""

    def _store_result(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None:
        """Do as `_store_loaded` does, but raise CacheUnavailable and do not log it."""

    async def _astore_result(self, key: Any, value: Any, ttl: Ttl, flight: Flight, /) -> None:
        """Do as `_store_result` does, on an event loop."""


class Fallback:
    """A Loadable that turns CacheUnavailable into a miss, a granted claim or a skipped write."""

    def __init__(self, cache: Unreliable) -> None:
        self._cache = cache
        self._backoff_until = self._outage_until = 0.0

    @property
    def _flights(self) -> dict[Any, Flight]:
        return self._cache._flights

    def _offer(self, key: Any, flight: Flight) -> Flight:
        return self._cache._offer(key, flight)

    def _fetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        return self.attempt((NOTHING, False), self._cache._fetch, key, stale)

    def _peek_readable(self, key: Any) -> Peeked:
        return self.attempt(None, self._cache._peek_readable, key)

    def _claim(self, key: Any, flight: Flight, *, force: bool) -> bool:
        return self.attempt(True, lambda: self._cache._claim(key, flight, force=force))

    def _is_current(self, key: Any, flight: Flight) -> bool:
        return self._cache._is_current(key, flight)

    def _store_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight) -> None:
        self.attempt(None, self._cache._store_result, key, value, ttl, flight)

    def _discard_loaded(self, flight: Flight) -> None:
        self.attempt(None, self._cache._discard_loaded, flight)

    def _unclaim(self, key: Any, flight: Flight) -> None:
        self._cache._unclaim(key, flight)

    async def _afetch(self, key: Any, stale: float) -> tuple[Any, bool]:
        near_hit = self._cache._fetch_near(key, stale)
        return near_hit or await self._aattempt((NOTHING, False), self._cache._afetch, key, stale)

    async def _apeek_readable(self, key: Any) -> Peeked:
        return await self._aattempt(None, self._cache._apeek_readable, key)

    async def _aclaim(self, key: Any, flight: Flight, *, force: bool) -> bool:
        return await self._aattempt(True, lambda: self._cache._aclaim(key, flight, force=force))

    async def _astore_loaded(self, key: Any, value: Any, ttl: Ttl, flight: Flight) -> None:
        await self._aattempt(None, self._cache._astore_result, key, value, ttl, flight)

    async def _adiscard_loaded(self, flight: Flight) -> None:
        await self._aattempt(None, self._cache._adiscard_loaded, flight)

    async def _run_check(self, check: Callable[[], T]) -> T:
        return await self._cache._run_check(check)

    def attempt(self, otherwise: T, function: Callable[..., T], *arguments: object) -> T:
        """Return the function's result, or `otherwise` while the cache is unavailable."""
        if (started_at := monotonic()) >= self._backoff_until:
            try:
                return function(*arguments)
            except CacheUnavailable as error:
                self._note_failure(error, started_at)
        return otherwise

    async def _aattempt(
        self, otherwise: T, function: Callable[..., Awaitable[T]], *arguments: object
    ) -> T:
        if (started_at := monotonic()) >= self._backoff_until:
            try:
                return await function(*arguments)
            except CacheUnavailable as error:
                self._note_failure(error, started_at)
        return otherwise

    def _note_failure(self, error: CacheUnavailable, started_at: float) -> None:
        now = monotonic()
        is_new_outage = now > self._outage_until
        self._outage_until = now + _OUTAGE_GAP_SECONDS
        backoff = max(_BACKOFF_FACTOR * (now - started_at), _LEAST_BACKOFF_SECONDS)
        if not isinstance(error.__cause__, ResponseError):  # it may refuse only writes
            self._backoff_until = now + backoff
        if is_new_outage:
            log.warning("going on without the cache for now: %s", error)
