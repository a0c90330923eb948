"""How one function's results are loaded and kept, and what has come of its loads.

A result is stored for its TTL and then a grace period, the longer of `stale` and `stale_if_error`.
So its age follows from the time that it has left, by the cache's own clock, in every process.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, NamedTuple

from hotset.caches.arguments import UNSET, Duration, Ttl, seconds_in
from hotset.caches.loading.counts import Counts
from hotset.caches.loading.flight import NOTHING
from hotset.caches.loading.interruptions import is_from_signal_handler
from hotset.caches.tracing import log
from hotset.errors import CacheClosed

DEFAULT_LOAD_TIMEOUT = 60

TtlOfResult = Callable[[Any], Duration | None]

# One failure may be chance, so the first retry is at once. Each later pause is twice the last.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 30
_MOST_FAILING_KEYS = 10_000


class GaveCoroutine(BaseException):
    """A memoized function has turned out to be asynchronous. The argument is its coroutine.

    It is no Exception, so that the flight is given up and does not fail.
    """


class Failure(NamedTuple):
    """Its times are the seconds that the stale result had left, so they go down."""

    failed_at: float
    pause: float


class LoadPolicy(Counts):
    """The options are those of `cached`, with durations in seconds."""

    stale = stale_if_error = grace = jitter = 0.0
    background, shield = False, True
    unless: Callable[[Any], object] | None = None
    may_become_async = False

    def __init__(self, ttl: Ttl | TtlOfResult, load_timeout: Duration | None) -> None:
        if ttl is not UNSET and not callable(ttl):
            ttl = seconds_in(ttl)  # so a bad one is refused before it costs a load
        self.ttl, self.load_timeout = ttl, seconds_in(load_timeout, "load_timeout")
        if self.load_timeout <= 0:
            raise ValueError(f"load_timeout must be above zero, or None, not {load_timeout!r}")
        self._failures: dict[int, Failure] = {}  # by hash, since a key may hold arguments
        self._store_errors: set[type] = set()  # that have been logged

    def __reduce__(self) -> tuple[object, ...]:
        """A copy has the options alone."""
        options = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return LoadPolicy, (self.ttl, self.load_timeout), options

    def swap_history(self, other: LoadPolicy) -> None:
        """Exchange all that has come of its loads with a policy that is not in use."""
        self.swap_counts(other)
        self._failures, other._failures = other._failures, self._failures
        self._store_errors, other._store_errors = other._store_errors, self._store_errors

    def check_result(self, result: object) -> None:
        """Refuse a result that can be used only once."""
        if isinstance(result, (GeneratorType, AsyncGeneratorType)):
            raise TypeError("a generator can be read only once, so it cannot be cached")
        if isinstance(result, CoroutineType):
            if self.may_become_async:
                raise GaveCoroutine(result)
            result.close()
            raise TypeError("the loader gave a coroutine, which needs aget_or_load")

    def note_store_error(self, key: Hashable, error: Exception) -> None:
        """The caller still gets a result that cannot be stored. Each kind of error logs once."""
        if isinstance(error, CacheClosed) or is_from_signal_handler(error):
            raise error
        if type(error) not in self._store_errors:
            self._store_errors.add(type(error))
            log.warning("not caching %.200r: %s", key, error)

    def accept(self, key: Hashable, result: object) -> Any:
        """Note a load's success. Return the TTL to store its result with, or NOTHING not to."""
        if self._failures:
            self._failures.pop(hash(key), None)
        return NOTHING if self.unless and self.unless(result) else self.lifetime_of(result)

    def lifetime_of(self, result: object) -> Ttl:
        """The TTL to store it with."""
        if self.ttl is UNSET:
            return UNSET
        seconds = seconds_in(self.ttl(result) if callable(self.ttl) else self.ttl)
        if self.jitter and seconds < math.inf:
            # Not `random`, whose sequence a program may have seeded alike in all of its workers.
            seconds *= 1 - self.jitter * int.from_bytes(os.urandom(4)) / 2**32
        return seconds + self.grace if seconds > 0 else 0

    # What a result with so many seconds left is good for

    def is_fresh(self, left: float) -> bool:
        return left > self.grace

    def serves_during_refresh(self, left: float) -> bool:
        return left > self.grace - self.stale

    def serves_after_error(self, left: float) -> bool:
        return left > self.grace - self.stale_if_error

    # Backing off from a source that fails

    def has_failed(self, key: Hashable) -> bool:
        return bool(self._failures) and hash(key) in self._failures

    def is_backing_off(self, key: Hashable, left: float) -> bool:
        failure = self._failures.get(hash(key))
        return failure is not None and failure.failed_at - failure.pause < left <= failure.failed_at

    def serves_during_retry(self, key: Hashable, left: float) -> bool:
        """Once a refresh has failed, nobody need wait to see whether another's retry fails too."""
        failure = self._failures.get(hash(key))
        return failure is not None and left <= failure.failed_at and self.serves_after_error(left)

    def note_failure(self, key: Hashable, left: float) -> None:
        last, pause = self._failures.pop(hash(key), None), 0.0
        if last and left <= last.failed_at:  # or else another process has refreshed it since
            pause = min(max(2 * last.pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        if len(self._failures) >= _MOST_FAILING_KEYS:
            self._failures.clear()
        self._failures[hash(key)] = Failure(left, pause)
