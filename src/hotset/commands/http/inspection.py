"""The commands behind HTTP's routes that report on the cache. Each gives a document for JSON.

None of them counts as a use of a key, and none is shown to monitors or in the slow log, since a
dashboard sends them all the time.
"""

import codecs
from collections.abc import Callable
from dataclasses import asdict
from urllib.parse import quote

from hotset import __version__
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.table import ADMIN, HTTP_COMMANDS, Family, Flag
from hotset.commands.stats.meter import BOUNDS
from hotset.commands.stats.status import ServerStatus
from hotset.commands.stats.timings import total
from hotset.engine.entries.kinds import Kind
from hotset.text import escape_controls

Document = dict[str, object]

_UNSEEN = ADMIN | Flag.SKIP_SLOWLOG
_MOST_SCANNED = 20_000  # entries for one request: a few milliseconds
_LONGEST_PREVIEW = 16 * 1024

command = Family("http", HTTP_COMMANDS).command


class ReportCommands:
    def __init__(self, status: ServerStatus) -> None:
        self._status = status

    @command("STATS", arity=1, flags=_UNSEEN)
    def stats(self, client: Client) -> Document:
        """Get the main figures."""
        status = self._status
        header, activity, statistics = status.header, status.activity(), status.store()
        timing = total([*status.command_timings().values(), *status.http_timings().values()])
        return {
            "items": statistics.entries,
            "size_bytes": statistics.size_bytes,
            "used_bytes": statistics.used_bytes,
            "capacity_bytes": header.max_bytes,
            "max_entries": header.max_entries,
            "policy": header.policy,
            "shards": header.shards,
            "hits": statistics.hits,
            "misses": statistics.misses,
            "hit_rate": statistics.hit_rate,
            "evictions": statistics.evictions,
            "expired": statistics.expirations,
            "shard_recoveries": statistics.recoveries,
            "connections": activity.connections,
            "requests": timing.calls,
            "latency": {"bounds_seconds": BOUNDS, "counts": timing.buckets},
            "uptime_seconds": int(activity.uptime),
            "version": __version__,
            "in_cluster": status.is_in_cluster,
        }

    @command("CURVE", arity=1, flags=_UNSEEN)
    def curve(self, client: Client) -> Document | None:
        """Get the hit-rate curve, unless it is off."""
        curve = self._status.curve()
        return None if curve is None else asdict(curve)

    @command("TOPOLOGY", arity=1, flags=_UNSEEN)
    def topology(self, client: Client) -> Document | None:
        """Get the cluster's nodes, if there is a cluster."""
        topology = self._status.topology()
        return None if topology is None else topology.as_document()

    @command("HOTKEYS count", arity=2, flags=_UNSEEN)
    def hot_keys(self, client: Client, count: int) -> Document:
        """Get the most used keys."""
        keys = [
            _named(hot.key)
            | {"cut": hot.is_cut, "db": hot.database}
            | {"uses": hot.uses, "share": hot.share}
            for hot in self._status.hot_keys(count)
        ]
        return {"keys": keys}


@command("SCAN cursor count filter", arity=4, flags=_UNSEEN)
def scan(client: Client, cursor: int, wanted: int, matches: Callable[[bytes], object]) -> Document:
    """List about so many keys that pass a filter, with their lengths and TTLs."""
    keys: list[Document] = []
    for _ in range(_MOST_SCANNED // max(wanted, 10)):
        cursor, names = client.db.scan(cursor, wanted)
        keys += [
            _named(name) | {"length": found.length, "ttl": found.ttl}
            for name in filter(matches, client.limits.visible(names))
            if (found := client.db.describe(name))
        ]
        if not cursor or len(keys) >= wanted:
            break
    return {"keys": keys, "cursor": cursor}


@command("DESCRIBE name", arity=2, flags=_UNSEEN)
def describe(client: Client, key: bytes) -> Document | None:
    """Get all about one of this node's keys, and the start of its value."""
    description, found = client.db.describe(key), client.db.get(key, peek=True)
    if not (description and found and client.limits.visible([key])):
        return None
    value, kind, ttl = found
    return (
        _named(key)
        | {"kind": Kind(kind).name.lower(), "length": len(value), "ttl": ttl}
        | {"size_bytes": description.size_bytes, "cut": len(value) > _LONGEST_PREVIEW}
        | {"preview": _preview(value)}
    )


def _named(key: bytes) -> Document:
    """A key for people to read, and its exact bytes as they go in a query."""
    return {"key": escape_controls(key), "id": quote(key, safe="")}


def _preview(value: bytes) -> str:
    start = value[:_LONGEST_PREVIEW]
    if len(value) > len(start):  # which may have split a character
        start = start[: codecs.utf_8_decode(start, "replace", False)[1]]
    return escape_controls(start, keep="\n\t")
