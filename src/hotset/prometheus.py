"""A collector for `prometheus_client`, with the names that the server's /metrics uses."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hotset.caches.base import BaseCache
from hotset.caches.for_adapters import figures_of, for_monitoring
from hotset.errors import CacheUnavailable, LockTimeout, StoreError

# By name: its family, and what it means.
CACHE_METRICS: dict[str, tuple[type[CounterMetricFamily | GaugeMetricFamily], str]] = {
    "hits": (CounterMetricFamily, "Reads that found a value."),
    "misses": (CounterMetricFamily, "Reads that found none."),
    "evictions": (CounterMetricFamily, "Live entries removed to make room."),
    "expirations": (CounterMetricFamily, "Entries removed because their time was up."),
    "entries": (GaugeMetricFamily, "Entries in the cache."),
    "size_bytes": (GaugeMetricFamily, "The size of the entries."),
    "capacity_bytes": (GaugeMetricFamily, "The limit on bytes, if there is one."),
    "capacity_entries": (GaugeMetricFamily, "The limit on entries, if there is one."),
}


class CacheCollector(Collector):
    """Reports the statistics of caches, with each one's name in the label `cache`.

        REGISTRY.register(CacheCollector({"users": users, "price": price}))

    A scrape never scans a server, so a RemoteCache with a prefix reports no `entries`.

    Args:
        caches: Caches or memoized functions, by name. A function stands for its whole cache.

    Raises:
        TypeError: `caches` is not a mapping, or holds anything else.
    """

    def __init__(self, caches: Mapping[str, Any]) -> None:
        if isinstance(caches, BaseCache) or not isinstance(caches, Mapping):
            raise TypeError('give the caches by name, as in CacheCollector({"users": cache})')
        self._caches: dict[str, BaseCache[Any, Any]] = {}
        for name, given in caches.items():
            cache = getattr(given, "cache", given)
            if not isinstance(cache, BaseCache):
                raise TypeError(f"{name!r} is neither one of hotset's caches nor a cached function")
            self._caches[name] = for_monitoring(cache)

    def collect(self) -> Iterator[Metric]:
        """Give a family for each metric. A cache that is closed or unavailable is left out."""
        figures = {}
        for label, cache in self._caches.items():
            with suppress(StoreError, CacheUnavailable, LockTimeout):  # the others still count
                figures[label] = _figures(cache)
        for name, (kind, meaning) in CACHE_METRICS.items():
            family = kind(f"hotset_{name}", meaning, labels=["cache"])
            for label, values in figures.items():
                if (value := values[name]) is not None:
                    family.add_metric([label], value)
            yield family


def _figures(cache: BaseCache[Any, Any]) -> dict[str, int | None]:
    figures = figures_of(cache)
    return {
        "hits": figures.get("hits"),
        "misses": figures.get("misses"),
        "evictions": figures.get("evictions"),
        "expirations": figures.get("expired_removals"),
        "entries": figures.get("current_size"),
        "size_bytes": figures.get("size_bytes"),
        "capacity_bytes": cache.max_bytes,
        "capacity_entries": cache.max_entries,
    }
