"""The routes that read and write keys. They work on database 0."""

import math
from collections.abc import Sequence
from functools import partial
from urllib.parse import unquote_to_bytes

from msgspec import UNSET, Raw, UnsetType

from hotset.commands.http.preconditions import Outcome, Preconditions, tag_of
from hotset.commands.http.storage import Record
from hotset.engine.entries.kinds import Kind
from hotset.http import bodies, values
from hotset.http.bodies import Body
from hotset.http.calls import Call
from hotset.http.conditions import preconditions_of
from hotset.http.request import HttpError, Request, Rules
from hotset.http.responses import RAW, error_response, json_response, no_content, response

CACHE = b"/v1/cache/"

_PERCENT = ord("%")  # bytes are searched for a number much faster than for other bytes
_RAW_KINDS = frozenset({Kind.BYTES, Kind.PICKLE})
_FAILED = "the key is not as If-Match or If-None-Match requires"
_MISS = b"X-Cache-Hit: false\r\n"
_SET_TTL = 5 * 60 * 1000  # of POST /set, when neither the request nor the server has one


class KeyRoutes:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules

    # /v1/cache/KEY

    def get(self, request: Request) -> Call:
        conditions = preconditions_of(request)
        render = partial(_render_value_if, conditions) if conditions else render_value
        return Call([b"GET", key_in_path(request.path)], render)

    def put(self, request: Request) -> Call:
        key, ttl = key_in_path(request.path), _query_ttl(request)
        media_type, charset = request.content_type
        if values.is_json_type(media_type):
            body = self._body(request, bodies.Put)
            if ttl is not UNSET and body.ttl is not UNSET:
                raise HttpError(400, "the ttl is given in both the query and the body")
            ttl = body.ttl if ttl is UNSET else ttl
            value = values.from_json(body.value, is_base64=bool(body.encoding))
        else:
            value = values.from_raw_body(request.body, media_type, charset)
        words = [key, *value, _milliseconds(ttl, self._rules.ttl)]
        headers = b"ETag: %b\r\n" % tag_of(*value)
        if conditions := preconditions_of(request):
            return Call([b"SETIF", *words, conditions], partial(_render_outcome, headers))
        return Call([b"SET", *words], lambda _: no_content(headers))

    def delete(self, request: Request) -> Call:
        key = key_in_path(request.path)
        if conditions := preconditions_of(request):
            return Call([b"DELIF", key, conditions], partial(_render_outcome, b""))
        return Call([b"DEL", key], render_deletion)

    # /v1/batch

    def batch_set(self, request: Request) -> Call:
        body = self._body(request, bodies.Items)
        words: list[object] = []
        for key, value in body.items.items():
            words += _key(key.encode()), *values.from_json(value, is_base64=bool(body.encoding))
        ttl = _milliseconds(_given_ttl(request, body), self._rules.ttl)
        return Call([b"MSET", ttl, *words], _render_nothing)

    def batch_get(self, request: Request) -> Call:
        keys = self._batch_keys(request)
        return Call([b"MGET", *keys], partial(_render_values, keys))

    def batch_delete(self, request: Request) -> Call:
        keys = self._batch_keys(request)
        return Call([b"DEL", *keys], lambda count: json_response({"deleted": count}))

    # /set, /get and /delete

    def simple_set(self, request: Request) -> Call:
        body = self._body(request, bodies.Set)
        value = values.from_json(body.value, is_base64=bool(body.encoding))
        ttl = _milliseconds(_given_ttl(request, body), self._rules.ttl or _SET_TTL)
        return Call([b"SET", _key(body.key.encode()), *value, ttl], lambda _: _render_status(True))

    def simple_get(self, request: Request) -> Call:
        return Call([b"GET", self._simple_key(request)], _render_simple_value)

    def simple_delete(self, request: Request) -> Call:
        return Call([b"DEL", self._simple_key(request)], _render_status)

    # Reading requests

    def _body(self, request: Request, shape: type[Body]) -> Body:
        return bodies.read_body(
            request, shape, self._rules.max_json_depth, self._rules.max_arguments
        )

    def _simple_key(self, request: Request) -> bytes:
        key = request.parameter(b"key")
        if key is None and not request.body:
            raise HttpError(400, 'give the key as ?key= or in a body such as {"key": "name"}')
        return _key(self._body(request, bodies.OneKey).key.encode() if key is None else key)

    def _batch_keys(self, request: Request) -> list[bytes]:
        keys = self._body(request, bodies.Keys).keys
        return [_key(key.encode()) for key in dict.fromkeys(keys)]


def key_in_path(path: bytes) -> bytes:
    key = path.removeprefix(CACHE)
    return _key(unquote_to_bytes(key) if _PERCENT in key else key)


def _key(key: bytes) -> bytes:
    if not key:
        raise HttpError(400, "the key is empty")
    return key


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


# Wording replies


def render_value(found: Record | None, tag: bytes = b"") -> bytes:
    """`tag` is the value's ETag, if that is known already."""
    if found is None:
        return error_response(404, "key not found", _MISS)
    data, kind, ttl = found
    headers = _headers_of_hit(tag or tag_of(data, kind), ttl)
    if kind not in _RAW_KINDS and (text := values.as_json(data, kind)):
        return response(200, text, headers=headers)
    return response(200, data, RAW, headers)


def _headers_of_hit(tag: bytes, ttl: int | None) -> bytes:
    if ttl is None:
        return b"X-Cache-Hit: true\r\nETag: %b\r\n" % tag
    return b"X-Cache-Hit: true\r\nETag: %b\r\nX-TTL-Remaining: %d\r\n" % (tag, ttl)


def _render_value_if(conditions: Preconditions, found: Record | None) -> bytes:
    if found is None:
        return render_value(None)
    if not conditions.allows_match(tag := tag_of(*found[:2])):
        return error_response(412, _FAILED)
    if not conditions.allows_none_match(tag):
        return no_content(_headers_of_hit(tag, found[2]), status=304)
    return render_value(found, tag)


def _render_outcome(headers: bytes, outcome: int) -> bytes:
    if outcome == Outcome.FAILED:
        return error_response(412, _FAILED)
    return no_content(headers) if outcome == Outcome.DONE else render_deletion(0)


def render_deletion(count: int) -> bytes:
    return no_content() if count else error_response(404, "key not found")


def _render_nothing(_: object) -> bytes:
    return no_content()


def _render_values(keys: Sequence[bytes], records: Sequence[Record | None]) -> bytes:
    found: dict[str, object] = {}
    binary = []
    for key, record in zip(keys, records, strict=True):
        if record:
            text = values.as_json(record[0], record[1])
            found[key.decode()] = Raw(text) if text else values.as_base64(record[0])
            binary += [] if text else [key.decode()]
    return json_response({"values": found, "binary": binary} if binary else {"values": found})


def _render_simple_value(found: Record | None) -> bytes:
    if found is None:
        return _render_status(False)
    text = values.as_json(found[0], found[1])
    value = {"value": Raw(text)} if text else values.as_base64(found[0])
    return json_response({"status": "ok", **value})


def _render_status(is_found: object) -> bytes:
    return json_response({"status": "ok" if is_found else "not_found"})
