"""hotset: one cache engine, in a process, in shared memory and over the network.

The public interface is the names in `__all__`, and `hotset.django`, `hotset.flask`,
`hotset.limits`, `hotset.prometheus` and `hotset.testing`. All else is private. The layers follow,
and each imports only those below it.

- `cli/`: the `hotset` command
- `server/`: settings, sockets, reactor threads, start and stop
- `cluster/`: the slot map, etcd, failover and routing
- `replication/`: primaries and replicas
- `http/`: routes, metrics and the dashboard
- `protocols/`: RESP, memcached and the line protocol
- `commands/`: the command table, and every command
- `django/`, `flask`, `limits/`, `prometheus`: adapters for those libraries
- `testing/`: isolating caches in the tests of users' programs
- `caches/`: `Cache`, `SharedCache`, `RemoteCache` and `@cached`
- `insight/`: the hit-rate curve, hot keys and replays of traces
- `persistence/`: snapshots, the append log and recovery
- `engine/`: eviction policies, the timer wheel and the store
- `errors`: the errors that users catch
- `cgroups`: this process's limits on memory and processor time
- `globs`: patterns of keys, as Redis has them
- `units`: sizes and durations as text
- `text`: decoding files and requests, and escaping what is shown
- `certificates`: TLS certificates and keys

PYTEST_DONT_REWRITE keeps pytest from warning that this package, which has a plugin, was imported
before pytest started.
"""

import sys
from typing import TYPE_CHECKING

from hotset.caches.local.cache import Cache
from hotset.caches.memoize.decorator import cached
from hotset.caches.memoize.keys.stand_ins import register_key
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

__version__ = "0.1.0"
__all__ = [
    "Cache",
    "CacheClosed",
    "CacheInfo",
    "CacheUnavailable",
    "CounterOverflow",
    "Curve",
    "DataError",
    "FunctionStats",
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
    "register_key",
]

# These are slow to import, so each is imported when it is first used.
_LAZY_MODULES = {
    "CacheInfo": "hotset.caches.stats",
    "Curve": "hotset.insight.curve",
    "FunctionStats": "hotset.caches.stats",
    "RemoteCache": "hotset.caches.remote.cache",
    "SharedCache": "hotset.caches.shared.cache",
    "SignedPickle": "hotset.caches.remote.serializers",
    "Stats": "hotset.caches.stats",
}

if TYPE_CHECKING:
    from hotset.caches.remote.cache import RemoteCache
    from hotset.caches.remote.serializers import SignedPickle
    from hotset.caches.shared.cache import SharedCache
    from hotset.caches.stats import CacheInfo, FunctionStats, Stats
    from hotset.insight.curve import Curve
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in _LAZY_MODULES:
            raise AttributeError(f"module 'hotset' has no attribute {name!r}")
        if name == "SharedCache" and sys.platform != "linux":
            return _no_store
        globals()[name] = getattr(import_module(_LAZY_MODULES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY_MODULES})

    def _no_store(*_: object, **__: object) -> None:
        raise StoreError("SharedCache needs Linux; Cache, RemoteCache and cached work here")
