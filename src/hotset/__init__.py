"""hotset: one cache engine, in a process, in shared memory and over the network."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from hotset.caches.local.cache import Cache
from hotset.caches.memoize.decorator import cached
from hotset.caches.stats import CacheInfo, Stats
from hotset.errors import (
    CacheClosed,
    CacheUnavailable,
    CounterOverflow,
    DataError,
    HotsetError,
    LockTimeout,
    NotAnInteger,
    RecursiveLoad,
    StoreError,
    UnstableKey,
    ValueTooLarge,
)
from hotset.insight.curve import Curve

__version__ = "0.1.0"
__all__ = [
    "Cache",
    "CacheClosed",
    "CacheInfo",
    "CacheUnavailable",
    "CounterOverflow",
    "Curve",
    "DataError",
    "HotsetError",
    "LockTimeout",
    "NotAnInteger",
    "RecursiveLoad",
    "RemoteCache",
    "SharedCache",
    "SignedPickle",
    "Stats",
    "StoreError",
    "UnstableKey",
    "ValueTooLarge",
    "cached",
]

# These are loaded only for those who use them.
_HOMES = {
    "RemoteCache": "hotset.caches.remote.cache",
    "SharedCache": "hotset.caches.shared.cache",
    "SignedPickle": "hotset.caches.remote.serializers",
}

if TYPE_CHECKING:
    from hotset.caches.remote.cache import RemoteCache
    from hotset.caches.remote.serializers import SignedPickle
    from hotset.caches.shared.cache import SharedCache
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'hotset' has no attribute {name!r}")
        is_missing = name == "SharedCache" and sys.platform != "linux"
        globals()[name] = _no_store if is_missing else getattr(import_module(_HOMES[name]), name)
        return globals()[name]

    def _no_store(*_: object, **__: object) -> None:
        raise StoreError("SharedCache needs Linux; Cache, RemoteCache and cached work here")
