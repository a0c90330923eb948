"""The parts of the contract that adapters need, and that are not public methods of a cache.

An adapter uses a cache's public methods and these functions, and nothing else. So it works on any
class that keeps `hotset.caches.contract`.
"""

from collections.abc import Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Any

from hotset.caches.arguments import Ttl
from hotset.caches.base import BaseCache, CrossProcessCache, Key
from hotset.caches.contract import T
from hotset.caches.loading.load import Load
from hotset.caches.loading.policy import DEFAULT_LOAD_TIMEOUT, LoadPolicy

if TYPE_CHECKING:  # it needs Linux
    from hotset.caches.shared.mirrored import MirroredRecords


def incr_existing(cache: CrossProcessCache, key: Key, delta: int) -> int | None:
    """Add to an integer as `incr` does, but leave a missing key missing and return None."""
    return cache._increment(key, delta, False)


def delete_where(cache: BaseCache[Any, Any], matches: Callable[[Any], bool]) -> int:
    """Remove and count the keys for which `matches` is true. It scans the cache."""
    return cache._delete_where(matches)


def figures_of(cache: BaseCache[Any, Any]) -> dict[str, int]:
    """Those fields of the cache's `stats` that can be had without a scan, by name."""
    return cache._figures_without_scan()


def lasting(cache: CrossProcessCache) -> CrossProcessCache:
    """A handle on the same entries, which goes on with a new store after a `destroy`."""
    return cache._lasting


def for_monitoring(cache: BaseCache[Any, Any]) -> BaseCache[Any, Any]:
    """A handle on whichever store has the cache's name. It raises CacheClosed while none has."""
    return cache._for_monitoring


def mirrored_records(cache: CrossProcessCache) -> "MirroredRecords":
    """The records that outlast a killed process. Only a cache on a store has them."""
    from hotset.caches.shared.mirrored import MirroredRecords

    return MirroredRecords(cache)


def run_blocking(cache: BaseCache[Any, Any], function: Callable[[], T]) -> Awaitable[T]:
    """Call a function that uses the cache, in a thread if that would hold up the event loop."""
    return cache._run_blocking(function)


def keys_from(cache: CrossProcessCache, start: bytes) -> Iterator[Key]:
    """The keys that begin with these bytes. It scans the cache."""
    return cache._keys_from(start)


def unless_unavailable(cache: CrossProcessCache, otherwise: T, function: Callable[[], T]) -> T:
    """Call a function that uses the cache, or give `otherwise` at once during an outage."""
    return cache._unless_unavailable(otherwise, function)


def new_load(
    cache: CrossProcessCache,
    key: Key,
    loader: Callable[[], Any],
    ttl: Ttl,
    *,
    outlasts_outage: bool,
) -> Load:
    """What `get_or_load` runs after a miss. It may be one that can do without the cache."""
    target = cache._for_memoizing if outlasts_outage else cache
    return Load(target, cache._flight_key(key), loader, LoadPolicy(ttl, DEFAULT_LOAD_TIMEOUT))


def is_loading_on_a_loop(cache: CrossProcessCache, key: Key) -> bool:
    """Whether a task of this process is loading the key."""
    flight = cache._flights.get(cache._flight_key(key))
    return flight is not None and flight.loop is not None
