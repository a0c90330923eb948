"""What the web frameworks' backends share."""

from collections.abc import Callable
from typing import Any

from hotset.caches.shared import SharedCache
from hotset.caches.tracing import log
from hotset.errors import ValueTooLarge

_open: dict[str, tuple[dict[str, Any], SharedCache]] = {}


def open_location(location: str, **options: Any) -> SharedCache:
    """One handle for the whole process, since Django makes a backend for every thread and task."""
    if "://" in location:
        raise ValueError("the location must be the name of a store, not a URL")
    if (found := _open.get(location)) and found[0] == options and not found[1].closed:
        return found[1]
    _open[location] = options, (cache := SharedCache(location, **options))
    return cache


def stored(write: Callable[..., bool | None], key: str, value: object, ttl: float | None) -> bool:
    """Whether a write took effect. A page too large to cache is no reason to fail its request."""
    try:
        return write(key, value, ttl) is not False
    except ValueTooLarge as error:
        log.warning("not caching %.200r: %s", key, error)
        return False
