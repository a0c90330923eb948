"""What each path does. HTTP works on database 0."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter_ns
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from msgspec import UNSET, Raw, UnsetType

from hotset.commands.host import Host
from hotset.commands.services.peers import NO_LEASE
from hotset.commands.stats.timings import Timings
from hotset.engine.entries.kinds import Kind
from hotset.engine.store.database import Database
from hotset.http import bodies, values
from hotset.http.bodies import Body
from hotset.http.dashboard import PAGE_FILES, page_file
from hotset.http.forwarding import ClusterDatabase, Forwarded
from hotset.http.inspection import Inspection
from hotset.http.monitored import MonitoredDatabase
from hotset.http.openapi import DOCUMENT
from hotset.http.request import HttpError, Request, Rules
from hotset.http.responses import (
    RAW,
    RETRY_SOON,
    error_response,
    json_response,
    no_content,
    response,
    unavailable,
)

Handler = Callable[[Request], bytes]
Given = TypeVar("Given", Request, bytes)

_CACHE = b"/v1/cache/"
_PERCENT = ord("%")  # bytes are searched for a number much faster than for other bytes
_RAW_KINDS = frozenset({Kind.BYTES, Kind.PICKLE})
_HIT = b"X-Cache-Hit: true\r\n"
_MISS = b"X-Cache-Hit: false\r\n"
_ALWAYS_SERVED = frozenset({b"/health", b"/metrics", b"/openapi.json", *PAGE_FILES})
_SET_TTL = 5 * 60 * 1000  # of POST /set, when neither the request nor the server has one


class Routes:
    def __init__(self, host: Host, rules: Rules) -> None:
        self._host, self._limits, self._rules = host, host.limits, rules
        self._plain_db = Database(host.store)
        self._monitored_db = MonitoredDatabase(self._plain_db, host.observer)
        self._db: Database | MonitoredDatabase | ClusterDatabase = self._plain_db
        self._cluster = host.cluster
        timed: dict[tuple[bytes, bytes], Handler] = {
            (b"GET", _CACHE): self._get,
            (b"PUT", _CACHE): self._put,
            (b"DELETE", _CACHE): self._delete,
            (b"POST", b"/v1/batch/set"): self._batch_set,
            (b"POST", b"/v1/batch/get"): self._batch_get,
            (b"POST", b"/v1/batch/delete"): self._batch_delete,
            (b"POST", b"/set"): self._plain_set,
            (b"GET", b"/get"): self._plain_get,
            (b"DELETE", b"/delete"): self._plain_delete,
        }
        self._timed_routes = list(timed)
        self.timings = Timings([(method.decode(), path.decode()) for method, path in timed])
        self._meter = self.timings.new_meter()
        inspection = Inspection(host, self.timings)
        self.table: dict[bytes, dict[bytes, Handler]] = {
            b"/v1/stats": {b"GET": inspection.stats},
            b"/v1/curve": {b"GET": inspection.curve},
            b"/v1/hotkeys": {b"GET": inspection.hot_keys},
            b"/v1/cluster": {b"GET": inspection.cluster},
            b"/v1/keys": {b"GET": inspection.keys},
            b"/v1/entry": {b"GET": inspection.entry, b"DELETE": inspection.delete_entry},
            b"/metrics": {b"GET": inspection.metrics},
            b"/health": {b"GET": self._health},
            b"/openapi.json": {b"GET": lambda _: json_response(DOCUMENT)},
            **{path: {b"GET": page_file} for path in PAGE_FILES},
        }
        for number, ((method, path), handler) in enumerate(timed.items()):
            self.table.setdefault(path, {})[method] = partial(self._run, number, handler)
        for methods in self.table.values():
            if b"GET" in methods:
                methods[b"HEAD"] = methods[b"GET"]

    def answer(self, request: Request) -> bytes:
        path = request.path
        methods = self.table.get(_CACHE if path.startswith(_CACHE) else path)
        if methods is None:
            if path.startswith(b"http://"):  # as a proxy sends it
                request.path = b"/" + path.removeprefix(b"http://").partition(b"/")[2]
                return self.answer(request)
            raise HttpError(404, "there is no such route; /openapi.json lists them")
        if request.method not in methods:
            allowed = b", ".join(methods)
            raise HttpError(405, f"this route takes {allowed.decode()}", b"Allow: %b\r\n" % allowed)
        if self._limits.is_loading or self._limits.refuses_writes:
            self._check_obstacle(writes=request.writes, path=path)
        return methods[request.method](request)

    def answer_get(self, key_in_path: bytes) -> bytes:
        """For a session that knows the request without parsing it."""
        if self._limits.is_loading:
            self._check_obstacle(writes=False, path=_CACHE)
        return self._run(0, self._get_key, key_in_path)

    def _check_obstacle(self, *, writes: bool, path: bytes) -> None:
        if path not in _ALWAYS_SERVED and (obstacle := self._host.obstacle(writes=writes)):
            prefix, _, cause = obstacle.partition(" ")
            raise (
                HttpError(403, cause) if prefix == "READONLY" else HttpError(503, cause, RETRY_SOON)
            )

    def _health(self, request: Request) -> bytes:
        """Anybody may ask, so it names no path."""
        obstacle = self._host.obstacle(writes=True)
        if obstacle and not obstacle.startswith("READONLY"):
            return unavailable(obstacle if self._limits.is_loading else obstacle.partition(":")[0])
        if self._cluster and not self._cluster.serves([]):
            return unavailable(NO_LEASE)
        if self._cluster and self._cluster.layout().is_stranded:
            return unavailable("CLUSTERDOWN this node cannot reach the others")
        if (primary := self._host.replication.role().primary) and not primary.is_copied:
            return unavailable("LOADING this replica has yet to copy its primary")
        return json_response({"status": "ok"})

    def _run(self, number: int, handler: Callable[[Given], bytes], given: Given) -> bytes:
        limits, failed = self._limits, True
        self._db = self._monitored_db if limits.is_monitored else self._plain_db
        if self._cluster:
            self._db = ClusterDatabase(self._db, self._cluster, getattr(given, "outcome", None))
        started = perf_counter_ns()
        try:
            answer, failed = handler(given), False
            return answer
        except Forwarded:
            started = 0  # it counts when it is run again
            raise
        finally:
            if started:
                self._meter.record(number, elapsed := perf_counter_ns() - started, failed)
                if elapsed >= limits.slow_nanoseconds:
                    self._log_slow(number, given, elapsed)

    def _log_slow(self, number: int, given: Request | bytes, elapsed: int) -> None:
        """With no query, headers or body, any of which may hold a password."""
        method, route = self._timed_routes[number]
        path = given.path if isinstance(given, Request) else route + given
        self._host.observer.log_slow([method, path], elapsed, "http")

    # /v1/cache/KEY

    def _get(self, request: Request) -> bytes:
        return self._get_key(request.path.removeprefix(_CACHE))

    def _get_key(self, key_in_path: bytes) -> bytes:
        found = self._db.get(self._path_key(key_in_path))
        if found is None:
            return error_response(404, "key not found", _MISS)
        data, kind, ttl = found
        headers = _HIT if ttl is None else b"%bX-TTL-Remaining: %d\r\n" % (_HIT, ttl)
        if kind not in _RAW_KINDS and (text := values.as_json(data, kind)):
            return response(200, text, headers=headers)
        return response(200, data, RAW, headers)

    def _put(self, request: Request) -> bytes:
        key, ttl = self._path_key(request.path.removeprefix(_CACHE)), _query_ttl(request)
        media_type, charset = request.content_type
        if values.is_json_type(media_type):
            body = self._body(request, bodies.Put)
            if ttl is not UNSET and body.ttl is not UNSET:
                raise HttpError(400, "the ttl is given in both the query and the body")
            ttl = body.ttl if ttl is UNSET else ttl
            value = values.from_json(body.value, is_base64=bool(body.encoding))
        else:
            value = values.from_raw_body(request.body, media_type, charset)
        self._db.set(key, *self._value(value), _milliseconds(ttl, self._rules.ttl))
        return no_content()

    def _delete(self, request: Request) -> bytes:
        if self._db.delete(self._path_key(request.path.removeprefix(_CACHE))):
            return no_content()
        return error_response(404, "key not found")

    # /v1/batch

    def _batch_set(self, request: Request) -> bytes:
        body = self._body(request, bodies.Items)
        items = {
            self._key(key.encode()): self._value(
                values.from_json(value, is_base64=bool(body.encoding))
            )
            for key, value in body.items.items()
        }
        ttl = _given_ttl(request, body)
        self._db.set_many(items, _milliseconds(ttl, self._rules.ttl))
        return no_content()

    def _batch_get(self, request: Request) -> bytes:
        keys = self._batch_keys(request)
        records = self._db.get_many(keys, self._rules.max_unread)
        if len(records) < len(keys):
            raise HttpError(413, "the reply would pass max-unread; ask for fewer keys")
        found: dict[str, object] = {}
        binary = []
        for key, record in zip(keys, records, strict=True):
            if record:
                text = values.as_json(record[0], record[1])
                found[key.decode()] = Raw(text) if text else values.as_base64(record[0])
                binary += [] if text else [key.decode()]
        return json_response({"values": found, "binary": binary} if binary else {"values": found})

    def _batch_delete(self, request: Request) -> bytes:
        return json_response({"deleted": self._db.delete(*self._batch_keys(request))})

    # /set, /get and /delete

    def _plain_set(self, request: Request) -> bytes:
        body = self._body(request, bodies.Set)
        value = self._value(values.from_json(body.value, is_base64=bool(body.encoding)))
        ttl = _given_ttl(request, body)
        key = self._key(body.key.encode())
        self._db.set(key, *value, _milliseconds(ttl, self._rules.ttl or _SET_TTL))
        return json_response({"status": "ok"})

    def _plain_get(self, request: Request) -> bytes:
        found = self._db.get(self._plain_key(request))
        if found is None:
            return json_response({"status": "not_found"})
        text = values.as_json(found[0], found[1])
        value = {"value": Raw(text)} if text else values.as_base64(found[0])
        return json_response({"status": "ok", **value})

    def _plain_delete(self, request: Request) -> bytes:
        deleted = self._db.delete(self._plain_key(request))
        return json_response({"status": "ok" if deleted else "not_found"})

    # Reading requests within the limits

    def _body(self, request: Request, shape: type[Body]) -> Body:
        return bodies.read_body(
            request, shape, self._rules.max_json_depth, self._rules.max_arguments
        )

    def _path_key(self, text: bytes) -> bytes:
        return self._key(unquote_to_bytes(text) if _PERCENT in text else text)

    def _plain_key(self, request: Request) -> bytes:
        key = request.parameter(b"key")
        if key is None and not request.body:
            raise HttpError(400, 'give the key as ?key= or in a body such as {"key": "name"}')
        return self._key(self._body(request, bodies.OneKey).key.encode() if key is None else key)

    def _batch_keys(self, request: Request) -> list[bytes]:
        keys = self._body(request, bodies.Keys).keys
        return [self._key(key.encode()) for key in dict.fromkeys(keys)]

    def _key(self, key: bytes) -> bytes:
        if not 0 < len(key) <= self._rules.max_key_size:
            too_long = f"longer than max-key-size ({self._rules.max_key_size} bytes)"
            raise HttpError(400, f"the key is {too_long if key else 'empty'}")
        return key

    def _value(self, value: values.Stored) -> values.Stored:
        if len(value[0]) > (limit := self._rules.max_value_size):
            raise HttpError(413, f"the value is longer than max-value-size ({limit} bytes)")
        return value


def _given_ttl(request: Request, body: bodies.Set | bodies.Items) -> float | UnsetType | None:
    in_query = _query_ttl(request)  # a bad one is refused even if the body's comes first
    return in_query if body.ttl is UNSET else body.ttl


def _query_ttl(request: Request) -> float | UnsetType | None:
    text = request.parameter(b"ttl")
    if text is None:
        return UNSET
    if not (text.isdigit() and len(text) < 20 and 0 < int(text) <= bodies.MAX_TTL):
        raise HttpError(400, "ttl must be a whole number of milliseconds above zero")
    return int(text)


def _milliseconds(ttl: float | UnsetType | None, default: int | None) -> int | None:
    return default if ttl is UNSET else None if ttl is None else math.ceil(ttl)
