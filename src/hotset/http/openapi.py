"""The OpenAPI description of the routes. Request schemas come from the types that read them."""

from typing import Any

import msgspec

from hotset import __version__
from hotset.commands.services.globs import MAX_PATTERN_SIZE
from hotset.http import bodies
from hotset.http.inspection import LAST_CURSOR, LAST_DATABASE, MOST_KEYS
from hotset.insight.hot_keys import MOST_REPORTED

Schema = dict[str, Any]

_BODIES = (bodies.Put, bodies.Set, bodies.Items, bodies.OneKey, bodies.Keys)
_REFERENCES, _SCHEMAS = msgspec.json.schema_components(
    _BODIES, ref_template="#/components/schemas/{name}"
)
_INTEGER: Schema = {"type": "integer"}
_TEXT: Schema = {"type": "string"}
_KEY: Schema = {"type": "string", "minLength": 1}
_BINARY: Schema = {"schema": {"type": "string", "contentMediaType": "application/octet-stream"}}


def _object(optional: Schema | None = None, /, **required: Schema) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": [*required]}


def _array(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _number(name: str, least: int, most: int, description: str) -> Schema:
    return _parameter(name, "query", _INTEGER | {"minimum": least, "maximum": most}, description)


def _if_encoded(**properties: Schema) -> Schema:
    return {"dependentSchemas": {"encoding": {"properties": properties}}}


def _json(description: str, schema: Schema) -> Schema:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _body(shape: type, *, required: bool = True, **other_types: Schema) -> Schema:
    reference = _REFERENCES[_BODIES.index(shape)]
    content = {"application/json": {"schema": reference}} | other_types
    return {"requestBody": {"required": required, "content": content}}


def _parameter(name: str, place: str, schema: Schema, description: str) -> Schema:
    where = {"name": name, "in": place, "required": place == "path"}
    return where | {"schema": schema, "description": description}


def _operation(summary: str, responses: dict[int, Schema], **more: Any) -> Schema:
    by_status = {str(status): response for status, response in responses.items()}
    return {"summary": summary, "responses": by_status | {"default": _ERROR}, **more}


_ERROR = _json("The cause of a failure.", _object(status={"const": "error"}, error=_TEXT))
_DONE: Schema = {"description": "Done."}
_OK = _json("Done.", _object(status={"const": "ok"}))
_OUTCOME: Schema = {"enum": ["ok", "not_found"]}
_BASE64: Schema = {"const": "base64"}
_BASE64_TEXT = _TEXT | {"pattern": "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"}
_CONDITIONS = {  # that the bodies' types cannot state
    "Put": _if_encoded(value=_BASE64_TEXT),
    "Set": _if_encoded(value=_BASE64_TEXT),
    "Items": _if_encoded(items={"additionalProperties": _BASE64_TEXT}),
}
_TTL = _number("ttl", 1, bodies.MAX_TTL, "In ms, if the body gives none.")
_QUERY_KEY = _parameter("key", "query", _KEY, "The key. Without it, the body must give one.")
_TAGS = _TEXT | {"pattern": '^(\\*|(W/)?"[!#-~]*"(, ?(W/)?"[!#-~]*")*)$'}
_PRECONDITIONS = [
    _parameter("If-Match", "header", _TAGS, "The key must have one of these ETags, or with * any."),
    _parameter("If-None-Match", "header", _TAGS, "It must have none of them, or with * be absent."),
]
_UNCHANGED: Schema = {"description": "The value is one that If-None-Match lists."}
_HIT_HEADERS: Schema = {
    "X-Cache-Hit": {"schema": {"type": "boolean"}},
    "ETag": {"schema": _TEXT},
    "X-TTL-Remaining": {"schema": _INTEGER, "description": "In ms, if the key expires."},
}
_HIT: Schema = {"description": "The value.", "headers": _HIT_HEADERS}
_STATS = _object(
    policy=_TEXT,
    hit_rate={"type": "number"},
    **dict.fromkeys(
        ["items", "size_bytes", "capacity_bytes", "hits", "misses", "evictions", "expired"],
        _INTEGER,
    ),
)

_NUMBER: Schema = {"type": "number"}
_TRUTH: Schema = {"type": "boolean"}
_NAMED: Schema = {
    "key": _TEXT | {"description": "With escapes for what cannot be shown."},
    "id": _TEXT | {"description": "The exact key, percent-encoded."},
}
_LEFT: Schema = {"type": ["integer", "null"], "description": "In ms."}
_DATABASE = _number("db", 0, LAST_DATABASE, "By default 0.")
_CURVE = _object(
    points=_array(_object(scale=_NUMBER, size_bytes=_INTEGER, entries=_INTEGER, hit_rate=_NUMBER)),
    policies={"type": "object", "additionalProperties": _NUMBER},
    summary=_TEXT,
    enough_data=_TRUTH,
    sampled_reads=_INTEGER,
    sample_rate=_NUMBER,
)
_HOT_KEYS = _object(
    keys=_array(_object(**_NAMED, cut=_TRUTH, db=_INTEGER, uses=_INTEGER, share=_NUMBER))
)
_KEYS = _object(keys=_array(_object(**_NAMED, length=_INTEGER, ttl=_LEFT)), cursor=_INTEGER)
_ENTRY = _object(
    **_NAMED, kind=_TEXT, length=_INTEGER, size_bytes=_INTEGER, ttl=_LEFT, preview=_TEXT, cut=_TRUTH
)
_CLUSTER = _object(
    name=_TEXT,
    state={"enum": ["ok", "fail"]},
    is_serving=_TRUTH,
    is_settled=_TRUTH,
    is_frozen=_TRUTH,
    **dict.fromkeys(["epoch", "replicas", "unserved_slots"], _INTEGER),
    nodes=_array(
        _object(
            id=_TEXT,
            address=_TEXT,
            is_self=_TRUTH,
            is_draining=_TRUTH,
            slots=_INTEGER,
            copied_slots=_INTEGER,
            lag_bytes={"type": ["integer", "null"]},
            lag_seconds={"type": ["number", "null"]},
            problem={"type": ["string", "null"]},
        )
    ),
)

_PATHS: Schema = {
    "/v1/cache/{key}": {
        "parameters": [
            _parameter("key", "path", _KEY, "Percent-encoded. It may hold slashes."),
            *_PRECONDITIONS,
        ],
        "get": _operation(
            "Get a value: bytes as they are, and all else as JSON.",
            {
                200: _HIT
                | {"content": {"application/json": {}, "application/octet-stream": _BINARY}},
                304: _UNCHANGED,
                404: _ERROR,
                412: _ERROR,
            },
        ),
        "head": _operation(
            "Check for a value.", {200: _HIT, 304: _UNCHANGED, 404: {"description": "Absent."}}
        ),
        "put": _operation(
            "Store a JSON value or a raw body.",
            {204: _DONE, 412: _ERROR},
            parameters=[_TTL],
            **_body(
                bodies.Put,
                required=False,
                **{"text/plain": {"schema": _TEXT}, "application/octet-stream": _BINARY},
            ),
        ),
        "delete": _operation("Delete a key.", {204: _DONE, 404: _ERROR, 412: _ERROR}),
    },
    "/v1/batch/set": {
        "post": _operation(
            "Store several values at one moment.",
            {204: _DONE},
            parameters=[_TTL],
            **_body(bodies.Items),
        )
    },
    "/v1/batch/get": {
        "post": _operation(
            "Get several values at one moment.",
            {
                200: _json(
                    'Those found. "binary" lists the keys whose values are given as base64.',
                    _object({"binary": _array(_TEXT)}, values={"type": "object"}),
                )
            },
            **_body(bodies.Keys),
        )
    },
    "/v1/batch/delete": {
        "post": _operation(
            "Delete several keys.",
            {200: _json("How many were there.", _object(deleted=_INTEGER))},
            **_body(bodies.Keys),
        )
    },
    "/set": {
        "post": _operation(
            "Store a value, by default for five minutes.",
            {200: _OK},
            parameters=[_TTL],
            **_body(bodies.Set),
        )
    },
    "/get": {
        "get": _operation(
            "Get a value inside JSON.",
            {
                200: _json(
                    "The outcome.", _object({"value": {}, "encoding": _BASE64}, status=_OUTCOME)
                )
            },
            parameters=[_QUERY_KEY],
            **_body(bodies.OneKey, required=False),
        )
    },
    "/delete": {
        "delete": _operation(
            "Delete a key.",
            {200: _json("The outcome.", _object(status=_OUTCOME))},
            parameters=[_QUERY_KEY],
            **_body(bodies.OneKey, required=False),
        )
    },
    "/v1/stats": {"get": _operation("Get the cache's figures.", {200: _json("Figures.", _STATS)})},
    "/v1/curve": {
        "get": _operation(
            "Estimate the hit rate at other sizes and under other policies.",
            {200: _json("Without enough data, it has no points and no policies.", _CURVE)},
        )
    },
    "/v1/hotkeys": {
        "get": _operation(
            "Get the most used keys of the last minute or so.",
            {200: _json("The hottest first.", _HOT_KEYS)},
            parameters=[_number("count", 1, MOST_REPORTED, "By default 10.")],
        )
    },
    "/v1/cluster": {
        "get": _operation(
            "Get the cluster's nodes, as this one sees them.",
            {
                200: _json("Lag is that of each node's copy of this one's slots.", _CLUSTER),
                404: _ERROR,
            },
        )
    },
    "/v1/keys": {
        "get": _operation(
            "List keys, a page at a time.",
            {200: _json("The cursor is 0 after the last page. A page may be empty.", _KEYS)},
            parameters=[
                _DATABASE,
                _parameter("match", "query", _TEXT, f"A glob of at most {MAX_PATTERN_SIZE} bytes."),
                _number("cursor", 0, LAST_CURSOR, "From the last page."),
                _number("count", 1, MOST_KEYS, "About how many; by default 100."),
            ],
        )
    },
    "/v1/entry": {
        "parameters": [
            _DATABASE,
            _parameter("key", "query", _TEXT, "Any key.") | {"required": True},
        ],
        "get": _operation(
            "Look at an entry without using it.",
            {200: _json("The preview is the value's first 16 KiB.", _ENTRY), 404: _ERROR},
        ),
        "delete": _operation("Delete a key of any database.", {204: _DONE, 404: _ERROR}),
    },
    "/metrics": {
        "get": _operation(
            "Get figures for Prometheus.",
            {200: {"description": "Its text format.", "content": {"text/plain": {}}}},
        )
    },
    "/": {
        "get": _operation(
            "Get the dashboard.",
            {200: {"description": "A page.", "content": {"text/html": {}}}},
            security=[],
        )
    },
    "/health": {
        "get": _operation(
            "Check that the server is ready, its disk works, and in a cluster its lease is valid.",
            {200: _OK, 503: _ERROR},
            security=[],
        )
    },
    "/openapi.json": {
        "get": _operation("Get this document.", {200: _json("OpenAPI.", {"type": "object"})})
    },
}

DOCUMENT: Schema = {
    "openapi": "3.1.0",
    "info": {"title": "hotset", "version": __version__},
    "paths": _PATHS,
    "security": [{}, {"bearer": []}, {"basic": []}],
    "components": {
        "schemas": {name: each | _CONDITIONS.get(name, {}) for name, each in _SCHEMAS.items()},
        "securitySchemes": {name: {"type": "http", "scheme": name} for name in ("bearer", "basic")},
    },
}
