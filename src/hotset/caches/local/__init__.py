"""Cache: Python objects, by reference, in this process.

- `cache`: the class, with its settings, statistics, copying and snapshots
- `core`: its native operations on single keys, with eviction and expiry
- `flights`: its loads that are under way
- `native_keys`: hashing and comparing the usual keys without running Python code
- `clock`: the coarse clock, which is cheaper to read than the precise one
- `saving`: between its entries and a snapshot's
"""

from hotset.caches.local.cache import Cache

__all__ = ["Cache"]  # released pickles look for it here


def _blank(kind: type[Cache[object, object]]) -> Cache[object, object]:
    """Released pickles call this for the instance that they then fill."""
    return kind.__new__(kind)
