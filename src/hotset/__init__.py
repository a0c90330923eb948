"""hotset: one cache engine, in a process, in shared memory and over the network."""

import sys
from typing import TYPE_CHECKING

from hotset.caches.local import Cache
from hotset.caches.memoize import cached
from hotset.caches.stats import CacheInfo, Stats
from hotset.errors import (
    CacheClosed,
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
    "CounterOverflow",
    "Curve",
    "DataError",
    "HotsetError",
    "LockTimeout",
    "NotAnInteger",
    "RecursiveLoad",
    "SharedCache",
    "Stats",
    "StoreError",
    "UnstableKey",
    "ValueTooLarge",
    "cached",
]

if TYPE_CHECKING:
    from hotset.caches.shared import SharedCache
else:

    def __getattr__(name: str) -> object:
        """The store is loaded only for those who use it, and exists only on Linux."""
        if name != "SharedCache":
            raise AttributeError(f"module 'hotset' has no attribute {name!r}")
        if sys.platform == "linux":
            from hotset.caches.shared import SharedCache
        else:

            def SharedCache(*_: object, **__: object) -> None:
                raise StoreError("SharedCache needs Linux; Cache and cached work here")

        globals()[name] = SharedCache
        return SharedCache
