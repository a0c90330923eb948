"""How keys and values are stored, and what the server's clients see."""

import datetime
import json
import marshal
import pickle

import pytest

from hotset import CounterOverflow, SharedCache

pytestmark = pytest.mark.usefixtures("store_dir")


def test_text_and_bytes_are_one_key(cache):
    cache.set_many({"é": 1, b"\xff": 2})
    assert (cache["é".encode()], set(cache), 5 in cache) == (1, {"é", b"\xff"}, False)
    with pytest.raises(TypeError, match="str or bytes, not int"):
        cache[5] = 1


def test_one_keyspace_from_python(cache, serve):
    server, day = serve("--name", "app"), datetime.date.min
    redis, line, http = server.redis(), server.line(), server.http()
    for value, raw, body in [
        (b"\xff", b"\xff", b"\xff"),
        ("é", "é".encode(), '"é"'.encode()),
        (-5, b"-5", b"-5"),
        ({"a": [1.5, None]}, b'{"a":[1.5,null]}', b'{"a":[1.5,null]}'),
        (day, pickle.dumps(day), pickle.dumps(day)),
    ]:
        cache["k"] = value
        assert (redis("GET", "k"), http("GET", "/v1/cache/k").body) == (raw, body)
    redis("APPEND", "k", "")
    assert cache["k"] == pickle.dumps(day)
    cache["k"] = "two words"
    assert line("GET k") == 'VALUE "two words"'


def test_one_keyspace_into_python(cache, serve):
    server = serve("--name", "app")
    redis, http = server.redis(), server.http()
    redis.pipeline([("SET", "bytes", "5"), ("INCR", "counted"), ("SET", "pickle", pickle.dumps(1))])
    http("PUT", "/v1/cache/text", b"5", Content_Type="text/plain")
    http(
        "POST",
        "/v1/batch/set",
        '{"items": {"int": 5, "json": [1.0, 1e400, null], "big": 100000000000000000000}}',
    )
    expected = {"bytes": b"5", "counted": 1, "pickle": pickle.dumps(1), "text": "5", "int": 5}
    expected |= {"json": [1.0, float("inf"), None], "big": 10**20}
    assert repr(sorted(cache.items())) == repr(sorted(expected.items()))
    assert (cache["text"], redis.info()["keyspace_hits"]) == ("5", "1")


def test_a_value_that_holds_itself_is_pickled(cache):
    value = []
    value.append(value)
    cache["k"] = value
    found = cache["k"]
    assert found[0] is found


def test_the_serializer_is_for_other_objects(cache):
    with SharedCache("app", serializer=marshal) as other:
        other["k"] = {1, 2}
        assert (other["k"], other._db.get(b"k")[0]) == ({1, 2}, marshal.dumps({1, 2}))
    with pytest.raises(TypeError, match="must give bytes"):
        SharedCache("app", serializer=json)["k"] = (1,)


def test_a_counter_has_64_bits(cache):
    cache["n"] = 2**63 - 1
    for delta in 1, 2**64:
        with pytest.raises(CounterOverflow):
            cache.incr("n", delta)
