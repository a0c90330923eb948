"""What the web frameworks' backends share: from a location in their settings to an open cache.

A location is a store's name or a URL. To offer another cache to every framework, add its URL's
scheme to `KINDS_BY_SCHEME`.
"""

import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import hotset
from hotset.caches.arguments import Serializer, bytes_in, checked_serializer, limit_in
from hotset.caches.base import CrossProcessCache
from hotset.caches.for_adapters import lasting
from hotset.caches.tracing import log
from hotset.errors import ValueTooLarge


class CacheKind(NamedTuple):
    """A class of cache, as a framework's settings see it.

    Attributes:
        open: Makes a cache from a location and options.
        options: The names of the options that settings may give.
        signs_pickles: Whether others can write to it, so that its default serializer is a
            SignedPickle with the application's secret.
        check: Takes the arguments of `open`, and raises its TypeError or ValueError without
            opening anything.
    """

    open: Callable[..., CrossProcessCache]
    options: frozenset[str]
    signs_pickles: bool
    check: Callable[..., object] = lambda *_, **__: None


_STORE_SETTINGS = frozenset({"max_bytes", "max_entries", "policy", "shards", "compress_over"})
_HOST_AND_PORT = re.compile(r"[\w.-]+:\d{4,5}")


def _open_store(name: str, **options: Any) -> CrossProcessCache:
    if looks_like_an_address(name):
        log.warning("%r names a store on this machine. A server's URL begins redis://", name)
    return hotset.SharedCache(name, **options)


def _check_store(name: str, serializer: Serializer | None = None, **options: Any) -> None:
    checked_serializer(serializer)
    bytes_in(options.get("compress_over") or None, "compress_over")
    limits = {name: limit_in(options.get(name), name) for name in ("max_entries", "shards")}
    size = bytes_in(options.get("max_bytes"))
    if sys.platform == "linux":
        from hotset.engine.named.files import store_path
        from hotset.engine.named.wanted import Wanted

        store_path(name)
        Wanted(size, limits["max_entries"], options.get("policy"), limits["shards"]).check()


def _open_server(url: str, **options: Any) -> CrossProcessCache:
    from hotset.caches.remote.beside_pickles import CacheBesidePickles  # slow to import

    if misplaced := options.keys() & _STORE_SETTINGS:
        raise TypeError(f"{misplaced.pop()} is only for a store. A server has its own setting.")
    return CacheBesidePickles(url, **options)


def _check_server(url: str, **options: Any) -> None:
    _open_server(url, **options).close()  # only a call would connect


_STORE = CacheKind(
    _open_store, _STORE_SETTINGS | {"serializer"}, signs_pickles=False, check=_check_store
)
_SERVER = CacheKind(
    _open_server,
    frozenset({"near_entries", "prefix", "timeout", "serializer"}),
    signs_pickles=True,
    check=_check_server,
)
KINDS_BY_SCHEME = {"redis": _SERVER, "rediss": _SERVER, "unix": _SERVER}

# By location and folder of stores, which tests often change
_handles: dict[tuple[str, str | None], list[tuple[dict[str, Any], CrossProcessCache]]] = {}


def kind_at(location: str) -> CacheKind:
    """An unknown scheme is left to RemoteCache, whose error lists the schemes that it takes."""
    scheme, separator, _ = location.partition("://")
    return KINDS_BY_SCHEME.get(scheme, _SERVER) if separator else _STORE


def is_store(location: str) -> bool:
    return kind_at(location) is _STORE


def looks_like_an_address(name: str) -> bool:
    return bool(_HOST_AND_PORT.fullmatch(name))


def room_lacking_for(name: str, max_bytes: int | str | None) -> int:
    """How much more the folder of stores would need for a store of this size, if it is known."""
    if sys.platform != "linux":
        return 0
    from hotset.engine.named.files import store_path
    from hotset.engine.named.store import free_space
    from hotset.engine.named.wanted import DEFAULT_BYTES

    with suppress(OSError):
        has = path.stat().st_blocks * 512 if (path := store_path(name)).exists() else 0
        wanted = bytes_in(max_bytes) or has or DEFAULT_BYTES
        # A store takes up to a hundredth less than its size.
        return int(max(wanted - has - free_space(path), 0)) if wanted > has * 1.01 else 0
    return 0


def open_location(location: str, **options: Any) -> CrossProcessCache:
    """One handle for the whole process, since Django makes a backend for every thread and task.

    It goes on with a new store if its own is destroyed.
    """
    place = location, os.environ.get("HOTSET_STORE_DIR")
    handles = _handles[place] = [each for each in _handles.get(place, ()) if not each[1].closed]
    for its_options, cache in handles:
        if its_options == options:
            return cache
    cache = lasting(kind_at(location).open(location, **options))
    handles.append((options, cache))
    return cache


def has_store(name: str) -> bool:
    """Whether a store of this name exists. A name that no store can have raises ValueError."""
    from hotset.engine.named.files import store_path  # which needs Linux

    return store_path(name).exists()


def forget_handles_in(folder: str) -> None:
    """Let go of the handles that were opened while HOTSET_STORE_DIR named this folder."""
    for place in list(_handles):
        if place[1] == folder:
            _handles.pop(place, None)


def signed_with(secret: str | bytes | None, old_secrets: Sequence[str | bytes]) -> dict[str, Any]:
    """The option that signs pickles. An application with no secret can store only plain data."""
    return {"serializer": hotset.SignedPickle(secret, *old_secrets)} if secret else {}


def try_write(
    write: Callable[..., bool | None], key: str, value: object, ttl: float | None
) -> bool:
    """Whether a write took effect. A page too large to cache is no reason to fail its request."""
    try:
        return write(key, value, ttl) is not False
    except ValueTooLarge as error:
        log.warning("not caching %.200r: %s", key, error)
        return False
