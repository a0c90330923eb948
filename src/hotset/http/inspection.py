"""The routes that report on the cache. None of them counts as a use of a key."""

import codecs
from dataclasses import asdict
from urllib.parse import quote

from hotset import __version__
from hotset.commands.dispatch.results import CommandError
from hotset.commands.host import Host
from hotset.commands.redis.cluster import status_json
from hotset.commands.services.globs import matcher
from hotset.commands.stats.meter import BOUNDS
from hotset.commands.stats.timings import Timings, total
from hotset.engine.entries.kinds import Kind
from hotset.engine.store.database import Database
from hotset.http.forwarding import ClusterDatabase
from hotset.http.monitored import MonitoredDatabase
from hotset.http.request import HttpError, Request
from hotset.http.responses import error_response, json_response, no_content, response
from hotset.insight.hot_keys import MOST_REPORTED
from hotset.text import escape_controls

LAST_DATABASE = 15
LAST_CURSOR = 2**53  # which JavaScript can still hold exactly
MOST_KEYS = 1000

_MOST_SCANNED = 20_000  # entries for one request: a few milliseconds
_LONGEST_PREVIEW = 16 * 1024


class Inspection:
    def __init__(self, host: Host, http_timings: Timings[tuple[str, str]]) -> None:
        self._host, self._http_timings = host, http_timings

    def stats(self, request: Request) -> bytes:
        host = self._host
        header, activity, statistics = host.store.header, host.activity(), host.store.statistics()
        timing = total(
            [*host.observer.commands.read().values(), *self._http_timings.read().values()]
        )
        return json_response(
            {
                "items": statistics.keys,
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
                "in_cluster": bool(host.cluster),
            }
        )

    def curve(self, request: Request) -> bytes:
        if (curve := self._host.analyzer.curve()) is None:
            return error_response(404, "the curve is off, because the server has --no-curve")
        return json_response(asdict(curve))

    def cluster(self, request: Request) -> bytes:
        if not self._host.cluster:
            return error_response(404, "this server is in no cluster")
        return response(200, status_json(self._host.cluster))

    def metrics(self, request: Request) -> bytes:
        from hotset.http import metrics  # a server that is never scraped need not hold its library

        body = metrics.render(self._host, self._http_timings.read())
        return response(200, body, metrics.CONTENT_TYPE)

    def hot_keys(self, request: Request) -> bytes:
        hottest = self._host.analyzer.hot_keys(_number(request, b"count", 10, 1, MOST_REPORTED))
        keys = [
            _named(hot.key)
            | {"cut": hot.is_cut, "db": hot.database}
            | {"uses": hot.uses, "share": hot.share}
            for hot in hottest
        ]
        return json_response({"keys": keys})

    def keys(self, request: Request) -> bytes:
        db, wanted = self._database(request), _number(request, b"count", 100, 1, MOST_KEYS)
        cursor = _number(request, b"cursor", 0, 0, LAST_CURSOR)
        try:
            matches = matcher(request.parameter(b"match") or b"*")
        except CommandError as error:
            raise HttpError(400, str(error).removeprefix("ERR ")) from None
        keys: list[dict[str, object]] = []
        for _ in range(_MOST_SCANNED // max(wanted, 10)):
            cursor, names = db.scan(cursor, wanted)
            keys += [
                _named(name) | {"length": found.length, "ttl": found.ttl}
                for name in filter(matches, self._host.limits.visible(names))
                if (found := db.describe(name))
            ]
            if not cursor or len(keys) >= wanted:
                break
        return json_response({"keys": keys, "cursor": cursor})

    def entry(self, request: Request) -> bytes:
        db, key = self._database(request), _key(request)
        description, found = db.describe(key), db.get(key, peek=True)
        if not (description and found and self._host.limits.visible([key])):
            return error_response(404, "key not found")
        value, kind, ttl = found
        return json_response(
            _named(key)
            | {"kind": Kind(kind).name.lower(), "length": len(value), "ttl": ttl}
            | {"size_bytes": description.size_bytes, "cut": len(value) > _LONGEST_PREVIEW}
            | {"preview": _preview(value)}
        )

    def delete_entry(self, request: Request) -> bytes:
        local = MonitoredDatabase(self._database(request), self._host.observer)
        cluster = self._host.cluster
        db = ClusterDatabase(local, cluster, request.outcome) if cluster else local
        if db.delete(_key(request)):
            return no_content()
        return error_response(404, "key not found")

    def _database(self, request: Request) -> Database:
        last = 0 if self._host.cluster else LAST_DATABASE
        return Database(self._host.store, _number(request, b"db", 0, 0, last))


def _named(key: bytes) -> dict[str, object]:
    """A key for people to read, and its exact bytes as they go in a query."""
    return {"key": escape_controls(key), "id": quote(key, safe="")}


def _preview(value: bytes) -> str:
    start = value[:_LONGEST_PREVIEW]
    if len(value) > len(start):  # which may have split a character
        start = start[: codecs.utf_8_decode(start, "replace", False)[1]]
    return escape_controls(start, keep="\n\t")


def _key(request: Request) -> bytes:
    if (key := request.parameter(b"key")) is None:
        raise HttpError(400, "give the key as ?key=")
    return key


def _number(request: Request, name: bytes, default: int, least: int, most: int) -> int:
    text = request.parameter(name)
    if text is None:
        return default
    if not (text.isdigit() and len(text) < 20 and least <= int(text) <= most):
        raise HttpError(400, f"{name.decode()} must be a whole number from {least} to {most}")
    return int(text)
