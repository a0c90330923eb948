import json

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from hotset.server.settings.options import Settings
from tests.support.sessions import Parts

JSON = "application/json"


@pytest.fixture
def http(server):
    return server.http()


@pytest.mark.parametrize(
    "text",
    ['"world"', '""', "null", "false", "0", "-0", "1.10", "1e400", str(10**30), '{"a": [1.0, {}]}'],
)
def test_json_comes_back_as_it_was_sent(http, text):
    assert http("PUT", "/v1/cache/k", f'{{"value": {text}}}', Content_Type=JSON).status == 204
    response = http("GET", "/v1/cache/k")
    assert (response.status, response.body.decode()) == (200, text)
    assert (response.headers["Content-Type"], response.headers["X-Cache-Hit"]) == (JSON, "true")
    assert "X-TTL-Remaining" not in response.headers
    assert http("GET", "/get?key=k").body.decode() == f'{{"status":"ok","value":{text}}}'
    assert (
        http("POST", "/v1/batch/get", {"keys": ["k"]}).body.decode()
        == f'{{"values":{{"k":{text}}}}}'
    )


@pytest.mark.parametrize(
    ("content_type", "sent", "for_redis", "for_http"),
    [
        (JSON, b'{"value": "caf\\u00e9"}', "café".encode(), '"café"'.encode()),
        (JSON, b'{"value": 42}', b"42", b"42"),
        (JSON, b'{"value": "42"}', b"42", b'"42"'),
        (JSON, b'{"value": "/wA=", "encoding": "base64"}', b"\xff\0", b"\xff\0"),
        ("Application/JSON; charset=ISO-8859-1", b'{"value": "\xe9"}', b"\xc3\xa9", b'"\xc3\xa9"'),
        (JSON, '{"value": "é"}'.encode("utf-8-sig"), b"\xc3\xa9", b'"\xc3\xa9"'),
        (f"{JSON}; charset=utf-8", '{"value": "é"}'.encode("utf-16"), b"\xc3\xa9", b'"\xc3\xa9"'),
        (JSON, '{"value": "é"}'.encode("utf-16-be"), b"\xc3\xa9", b'"\xc3\xa9"'),
        ("text/html", b"<b>", b"<b>", b'"<b>"'),
        ('text/plain; charset="windows-1252"', b"\x80", "€".encode(), '"€"'.encode()),
        ("text/plain; charset=punycode", b"abc-", b"abc-", b"abc-"),
        ("text/plain", b"\xff", b"\xff", b"\xff"),
        ("application/x-www-form-urlencoded", b"a=b+c", b"a=b+c", b'"a=b+c"'),
        ("image/png", b"plain", b"plain", b"plain"),
        ("image/png", b"", b"", b""),
    ],
)
def test_each_kind_of_body_reads_right_in_each_protocol(
    http, redis, content_type, sent, for_redis, for_http
):
    assert http("PUT", "/v1/cache/k", sent, Content_Type=content_type).status == 204
    assert (redis("GET", "k"), http("GET", "/v1/cache/k").body) == (for_redis, for_http)


def test_other_protocols_values_are_raw_bytes_until_they_are_counted(server, http, redis):
    server.line()("SET k 41")
    response = http("GET", "/v1/cache/k")
    assert (response.body, response.headers["Content-Type"]) == (b"41", "application/octet-stream")
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert http("GET", "/get", {"key": "k"}).json["value"] == "41"
    redis("INCR", "k")
    assert http("GET", "/get", {"key": "k"}).json["value"] == 42
    redis("APPEND", "k", b"\xff")
    binary = {"value": "NDL/", "encoding": "base64"}
    assert http("GET", "/get?key=k").json == {"status": "ok", **binary}
    assert http("POST", "/v1/batch/get", {"keys": ["k"]}).json == {
        "values": {"k": binary},
        "binary": ["k"],
    }


def test_a_key_is_percent_decoded_and_may_hold_slashes(http, redis):
    http("PUT", "/v1/cache/a/b%2Fc+%20%FF%3F", b"v")
    assert redis("KEYS", "*") == [b"a/b/c+ \xff?"]
    assert http("GET", "/get?key=a/b/c%2B+%FF%3F").json["value"] == "v"


def test_head_and_delete_tell_whether_a_key_is_there(http):
    http("PUT", "/v1/cache/k?ttl=60000", b"abc")
    head = http("HEAD", "/v1/cache/k")
    assert (head.status, head.headers["Content-Length"]) == (200, "3")
    assert 30_000 < int(head.headers["X-TTL-Remaining"]) <= 60_000
    assert [http("DELETE", "/v1/cache/k").status for _ in range(2)] == [204, 404]
    for method in "HEAD", "GET":
        miss = http(method, "/v1/cache/k")
        assert (miss.status, miss.headers["X-Cache-Hit"]) == (404, "false")


def test_batches(http, redis):
    items = {"a": 1, "b": None, "c": {"x": []}}
    assert http("POST", "/v1/batch/set", {"items": items, "ttl": 60_000}).status == 204
    assert 30 < redis("TTL", "b") <= 60
    assert http("POST", "/v1/batch/get", {"keys": ["a", "b", "c", "x"]}).json == {"values": items}
    assert http("POST", "/v1/batch/delete", {"keys": ["a", "a", "x"]}).json == {"deleted": 1}
    assert http("POST", "/v1/batch/get", {"keys": []}).json == {"values": {}}


def test_the_plain_routes_answer_200_either_way(http):
    assert http("POST", "/set", '{"key": "k", "value": "v"}').json == {"status": "ok"}
    assert http("GET", "/get", {"key": "k"}).json == {"status": "ok", "value": "v"}
    assert http("DELETE", "/delete", {"key": "k"}).json == {"status": "ok"}
    for method, path in ("GET", "/get?key=k"), ("DELETE", "/delete?key=k"):
        response = http(method, path)
        assert (response.status, response.json) == (200, {"status": "not_found"})


@pytest.mark.parametrize(
    ("flags", "ttl", "seconds"),
    [
        ([], {}, 300),
        ([], {"ttl": None}, -1),
        (["--ttl", "1h"], {}, 3600),
        (["--ttl", "1h"], {"ttl": 1e5}, 100),
    ],
)
def test_the_ttl_of_plain_set(serve, flags, ttl, seconds):
    server = serve(*flags)
    server.http()("POST", "/set", {"key": "k", "value": 1} | ttl)
    assert server.redis()("TTL", "k") == pytest.approx(seconds, rel=0.2)


def test_stats_count_all_protocols(http, redis):
    redis.pipeline([("SET", "k", "v"), ("GET", "k"), ("GET", "k"), ("GET", "k")])
    http("GET", "/v1/cache/absent")
    expected = {"items": 1, "size_bytes": 20, "capacity_bytes": 2**27, "policy": "lru", "hits": 3}
    expected |= {"misses": 1, "hit_rate": 0.75, "evictions": 0, "expired": 0}
    assert http("GET", "/v1/stats").json.items() >= expected.items()


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "cause"),
    [
        ("PUT", "/v1/cache/k", "{", 400, "not valid JSON"),
        ("PUT", "/v1/cache/k", "", 400, "it is empty"),
        ("PUT", "/v1/cache/k", "{}", 400, "missing required field `value`"),
        ("PUT", "/v1/cache/k", '"v"', 400, "Expected `object`"),
        ("PUT", "/v1/cache/k", '{"value": NaN}', 400, "not valid JSON"),
        ("PUT", "/v1/cache/k", '{"value": 1} x', 400, "trailing"),
        ("PUT", "/v1/cache/k", '{"value": "\\ud800"}', 400, "not valid JSON"),
        ("PUT", "/v1/cache/k", b'{"value": "\xff"}', 400, "not valid UTF-8"),
        ("PUT", "/v1/cache/k", '{"value": 1, "encoding": "base64"}', 400, "base64"),
        ("PUT", "/v1/cache/k", '{"value": ' + "[" * 128 + "]" * 128 + "}", 400, "max-json-depth"),
        ("PUT", "/v1/cache/k", "[" * 10**6, 400, "max-json-depth"),
        ("PUT", "/v1/cache/k?ttl=soon", '{"value": 1}', 400, "ttl must be"),
        ("PUT", "/v1/cache/k?ttl=0", '{"value": 1}', 400, "ttl must be"),
        ("PUT", "/v1/cache/k?ttl=1&ttl=2", '{"value": 1}', 400, "more than once"),
        ("PUT", "/v1/cache/", '{"value": 1}', 400, "the key is empty"),
        ("POST", "/set", '{"key": "k", "value": 1, "ttl": -1}', 400, "$.ttl"),
        ("POST", "/set", '{"key": "k", "value": 1, "ttl": true}', 400, "$.ttl"),
        ("POST", "/set", '{"key": "k", "value": 1, "tll": 5}', 400, "unknown field `tll`"),
        ("POST", "/set", f'{{"key": "k", "value": 1, "ttl": {2**62 + 1}}}', 400, "$.ttl"),
        ("POST", "/set?ttl=soon", '{"key": "k", "value": 1, "ttl": 5}', 400, "ttl must be"),
        ("POST", "/v1/batch/set?ttl=0", '{"items": {"k": 1}, "ttl": 5}', 400, "ttl must be"),
        ("POST", "/set", '{"key": 1, "value": 1}', 400, "$.key"),
        (
            "POST",
            "/v1/batch/set",
            json.dumps({"items": {"k": 1, "x" * 70_000: 1}}),
            400,
            "max-key-size",
        ),
        ("POST", "/v1/batch/delete", '{"keys": ["k", 1]}', 400, "$.keys[1]"),
        ("POST", "/v1/batch/delete", '{"keys": "k"}', 400, "Expected `array`"),
        ("GET", "/get", "", 400, "?key="),
        ("POST", "/v1/cache/k", "", 405, "GET, PUT, DELETE"),
        ("GET", "/nowhere", "", 404, "no such route"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_request_names_the_cause_and_keeps_the_old_value(
    http, method, path, body, status, cause
):
    http("PUT", "/v1/cache/k", b"old")
    response = http(method, path, body, Content_Type=JSON)
    assert (response.status, response.json["status"]) == (status, "error")
    assert cause in response.json["error"]
    assert http("GET", "/v1/cache/k").body == b"old"


def test_brackets_in_strings_are_not_nesting(http):
    value = ['\\"' + "[" * 500, json.loads("[" * 126 + "]" * 126)]
    assert http("PUT", "/v1/cache/k", {"value": value}).status == 204
    assert http("GET", "/v1/cache/k").json == value


def test_limits_on_values_and_batches(serve):
    flags = "--max-bytes 64KiB --max-value-size 100KiB --max-arguments 8 --max-unread 1KiB"
    http = serve(*flags.split()).http()
    http("POST", "/v1/batch/set", {"items": dict.fromkeys("abc", "v" * 900)})
    for path, body, cause in [
        ("/set", {"key": "k", "value": "v" * 90_000}, "too large for the cache"),
        ("/set", {"key": "k", "value": "v" * 200_000}, "max-value-size"),
        ("/v1/batch/get", {"keys": list("123456789")}, "max-arguments"),
        ("/v1/batch/get", {"keys": list("abc")}, "max-unread"),
    ]:
        response = http("POST", path, body)
        assert response.status == 413
        assert cause in response.json["error"]


def test_openapi_is_valid_and_describes_every_route(http):
    document = http("GET", "/openapi.json").json
    validate(document)
    described = {
        (path.removesuffix("{key}").encode(), method.upper().encode())
        for path, methods in document["paths"].items()
        for method in methods.keys() - {"parameters", "head"}
    }
    table = Parts(Settings()).routes.table
    assert described == {
        (path, method)
        for path in table
        for method in table[path].keys() - {b"HEAD"}
        if not path.startswith(b"/static/")
    }


@pytest.mark.parametrize(("value", "is_valid"), [("/wA=", True), ("/wA", False), (None, False)])
def test_openapi_and_the_routes_agree_on_base64(http, value, is_valid):
    schemas = http("GET", "/openapi.json").json["components"]["schemas"]
    for name, method, path, body in [
        ("Put", "PUT", "/v1/cache/k", {"value": value}),
        ("Set", "POST", "/set", {"key": "k", "value": value}),
        ("Items", "POST", "/v1/batch/set", {"items": {"k": value}}),
    ]:
        body["encoding"] = "base64"
        assert Draft202012Validator(schemas[name]).is_valid(body) == is_valid
        assert (http(method, path, body).status < 300) == is_valid


@pytest.mark.parametrize(
    ("method", "path", "body", "names"),
    [
        ("GET", "/v1/keys", None, {"db", "cursor", "count"}),
        ("GET", "/v1/hotkeys", None, {"count"}),
        ("POST", "/set", {"key": "k", "value": 1}, {"ttl"}),
        ("POST", "/v1/batch/set", {"items": {}}, {"ttl"}),
    ],
)
def test_openapi_gives_the_range_of_each_number_in_a_query(http, method, path, body, names):
    operation = http("GET", "/openapi.json").json["paths"][path][method.lower()]
    schemas = {each["name"]: each["schema"] for each in operation["parameters"]}
    for name in names:
        least, most = schemas[name]["minimum"], schemas[name]["maximum"]
        numbers = least - 1, least, most, most + 1
        statuses = [http(method, f"{path}?{name}={number}", body).status for number in numbers]
        assert [status // 100 for status in statuses] == [4, 2, 2, 4]
