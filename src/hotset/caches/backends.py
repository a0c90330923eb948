"""What the web frameworks' backends share."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import hotset
from hotset.caches.tracing import log
from hotset.errors import ValueTooLarge

if TYPE_CHECKING:
    from hotset import RemoteCache, SharedCache

Backend: TypeAlias = "SharedCache | RemoteCache"

_ADDRESS = re.compile(r"[\w.-]+:\d{4,5}")
STORE_LIMITS = {"max_bytes", "max_entries", "policy", "shards", "compress_over"}

_open: dict[str, list[tuple[dict[str, Any], Backend]]] = {}


def is_url(location: str) -> bool:
    return "://" in location


def signed_with(secret: str | bytes | None, old_secrets: Sequence[str | bytes]) -> dict[str, Any]:
    """The options for a URL. An application with no secret can store only plain data."""
    return {"serializer": hotset.SignedPickle(secret, *old_secrets)} if secret else {}


def open_location(location: str, **options: Any) -> Backend:
    """One handle for the whole process, since Django makes a backend for every thread and task."""
    handles = _open[location] = [each for each in _open.get(location, ()) if not each[1].closed]
    for its_options, cache in handles:
        if its_options == options:
            return cache
    if _ADDRESS.fullmatch(location):
        log.warning("%r names a store on this machine. A server's URL begins redis://", location)
    if is_url(location) and (limits := options.keys() & STORE_LIMITS):
        raise TypeError(f"{limits.pop()} is only for a store. A server has its own setting.")
    cache = (hotset.RemoteCache if is_url(location) else hotset.SharedCache)(location, **options)
    handles.append((options, cache))
    return cache


def stored(write: Callable[..., bool | None], key: str, value: object, ttl: float | None) -> bool:
    """Whether a write took effect. A page too large to cache is no reason to fail its request."""
    try:
        return write(key, value, ttl) is not False
    except ValueTooLarge as error:
        log.warning("not caching %.200r: %s", key, error)
        return False
