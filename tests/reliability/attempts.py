"""Requests of any size. Each attempt checks that it has worked, or raises Refused.

Those that write aim at the key `k`. Requests are made as they are sent, and are given up once
the server answers, so an attempt may be far larger than the memory.
"""

import http.client
import json
import select
import socket
from itertools import chain, islice

from tests.reliability.caps import KIB, MIB, Refused
from tests.support.clients import Error, encode
from tests.support.servers import eventually


def repeated(unit, count):
    per_piece = max(MIB // len(unit), 1)
    for done in range(0, count, per_piece):
        yield unit * min(per_piece, count - done)


def word(size):
    return chain([b"$%d\r\n" % size], repeated(b"v", size), [b"\r\n"])


def parts(size, largest):
    return (min(largest, size - done) for done in range(0, size, largest))


def has_answered(client, milliseconds=0):
    poller = select.poll()
    poller.register(client.socket, select.POLLIN)
    return bool(poller.poll(milliseconds))


def send(client, *stretches):
    for piece in chain.from_iterable([s] if isinstance(s, bytes) else s for s in stretches):
        if has_answered(client):
            break
        client.send(piece)
    return client


def accepted(reply):
    if isinstance(reply, Error):
        raise Refused(reply)
    return reply


def by_redis(server, *stretches):
    return accepted(send(server.redis(), *stretches).read())


def by_text(server, protocol, *stretches):
    """The first line of the reply, in the line protocol or memcached's."""
    reply = send(server.raw(protocol), *stretches).read_line().decode().rstrip()
    if "ERR" in reply.partition(" ")[0]:
        raise Refused(reply)
    return reply


def by_http(server, *stretches):
    with http.client.HTTPResponse(send(server.raw("http"), *stretches).socket) as response:
        response.begin()
        body = response.read()
    if response.status >= 400:
        raise Refused(f"{response.status} {json.loads(body)['error']}")
    return body


def head(target, length, content_type="application/json"):
    headers = f"Content-Type: {content_type}\r\nContent-Length: {length}\r\n"
    return f"{target} HTTP/1.1\r\n{headers}\r\n".encode()


def post(server, path, document):
    body = json.dumps(document).encode()
    return by_http(server, head(f"POST {path}", len(body)), body)


def require_length(server, size, key="k"):
    assert server.redis()("STRLEN", key) == size


# Keys and values


def redis_key(server, size):
    by_redis(server, b"*3\r\n$3\r\nSET\r\n", word(size), word(1))
    require_length(server, 1, "v" * size)


def script_key(server, size):
    accepted(server.redis()("EVAL", f"return redis.call('set', ('v'):rep({size}), 1)", 0))
    require_length(server, 1, "v" * size)


def line_key(server, size):
    by_text(server, "line", b"SET " + b"v" * size + b" 1\n")
    require_length(server, 1, "v" * size)


def http_key(server, size):
    post(server, "/v1/batch/set", {"items": {"k": "new", "v" * size: 1}})
    require_length(server, 1, "v" * size)


def redis_value(server, size):
    by_redis(server, b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n", word(size))
    assert server.redis()("GET", "k").count(b"v") == size


def appended_value(server, size):
    by_redis(server, b"*3\r\n$6\r\nAPPEND\r\n$1\r\nk\r\n", word(size - len("old")))
    require_length(server, size)


def padded_value(server, size):
    accepted(server.redis()("SETRANGE", "k", size - 1, "v"))
    require_length(server, size)


def line_value(server, size):
    by_text(server, "line", b"SET k ", repeated(b"v", size), b"\n")
    require_length(server, size)


def memcached_value(server, size):
    by_text(server, "memcached", b"replace k 0 0 %d\r\n" % size, repeated(b"v", size), b"\r\n")
    require_length(server, size)


def http_value(server, size):
    by_http(server, head("PUT /v1/cache/k", size, "image/png"), repeated(b"v", size))
    require_length(server, size)


# Requests


def redis_arguments(server, count):
    start, keys = b"*%d\r\n$3\r\nDEL\r\n" % count, repeated(b"$1\r\nk\r\n", count - 1)
    assert by_redis(server, start, keys) == 1


def line_arguments(server, count):
    assert by_text(server, "line", b"MGET" + b" k" * (count - 1) + b"\n").count("old") == count - 1


def http_batch(server, count):
    keys = ["k", *["no"] * (count - 1)]
    assert json.loads(post(server, "/v1/batch/delete", {"keys": keys})) == {"deleted": 1}


def http_items(server, count):
    items = b"".join(b',"%x":1' % number for number in range(count - 1))
    body = b'{"items":{"k":{"a":["b","c"]}%b}}' % items
    by_http(server, head("POST /v1/batch/set", len(body)), body)
    assert server.redis()("DBSIZE") == count


def redis_request(server, size):
    lengths = [*islice(parts(size, min(size // 3, 256 * MIB)), 1000)]
    pairs = (chain([b"$1\r\nk\r\n"], word(length)) for length in lengths)
    by_redis(server, b"*%d\r\n$4\r\nMSET\r\n" % (1 + 2 * len(lengths)), *pairs)
    require_length(server, lengths[-1])


def transaction(server, size):
    redis, lengths = server.redis(), [*parts(size, size // 16)]
    redis.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    redis("MULTI")
    replies = [send(redis, b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n", word(n)).read() for n in lengths]
    outcome = redis("EXEC")
    assert [*map(accepted, replies)] == ["QUEUED"] * len(lengths)
    assert outcome == ["OK"] * len(lengths)


def line(server, size):
    line_value(server, size - len("SET k "))


def inline_command(server, size):
    by_redis(server, b"SET k ", repeated(b"v", size - len("SET k ")), b"\r\n")
    require_length(server, size - len("SET k "))


def memcached_line(server, size):
    padding = repeated(b" ", size - len("delete k"))
    assert by_text(server, "memcached", b"delete ", padding, b"k\r\n") == "DELETED"


def http_header(server, size):
    by_http(server, b"DELETE /v1/cache/k HTTP/1.1\r\nX: ", repeated(b"v", size), b"\r\n\r\n")
    require_length(server, 0)


def http_url(server, size):
    by_http(server, b"DELETE /delete?key=k&x=", repeated(b"v", size), b" HTTP/1.1\r\n\r\n")
    require_length(server, 0)


def chunked_body(server, size):
    chunks = (b"%x\r\n%b\r\n" % (len(each), each) for each in repeated(b"v", size))
    start = b"PUT /v1/cache/k HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
    by_http(server, start, chunks, b"0\r\n\r\n")
    require_length(server, size)


def nested_json(server, depth):
    value = b"[" * (depth - 1) + b"]" * (depth - 1)
    body = b'{"value":%b}' % value
    by_http(server, head("PUT /v1/cache/k", len(body)), body)
    assert server.http()("GET", "/v1/cache/k").body == value


# Replies and messages

_UNIT = 16 * KIB


def _copies(server, size):
    """Keys whose values come to this size."""
    server.redis()("SET", "unit", b"v" * _UNIT)
    return ["unit"] * -(-size // _UNIT)


def redis_reply(server, size):
    keys = _copies(server, size)
    assert accepted(server.redis()("MGET", *keys)) == [b"v" * _UNIT] * len(keys)


def memcached_reply(server, size):
    request = " ".join(["get", *_copies(server, size)]).encode() + b"\r\n"
    assert by_text(server, "memcached", request) == f"VALUE unit 0 {_UNIT}"


def _long_keys(size):
    return [b"%0*d" % (_UNIT, number) for number in range(int(size // _UNIT))]


def keys_reply(server, size):
    redis, keys = server.redis(), _long_keys(size)
    redis.pipeline(("SET", key, "") for key in keys)
    assert sorted(accepted(redis("KEYS", "0*"))) == keys


def http_reply(server, size):
    keys = [f"unit{number}" for number in range(-(-size // _UNIT))]
    server.redis().pipeline(("SET", key, b"v" * _UNIT) for key in keys)
    assert json.loads(post(server, "/v1/batch/get", {"keys": keys}))["values"].keys() == {*keys}


def unread_messages(server, size):
    subscriber, publisher, count = server.redis(), server.redis(), size // _UNIT
    subscriber("SUBSCRIBE", "news")
    for _ in range(count):
        publisher("PUBLISH", "news", b"v" * _UNIT)
    try:
        assert all(subscriber.read()[-1] == b"v" * _UNIT for _ in range(count))
    except ConnectionError:
        raise Refused(server.log.splitlines()[-1]) from None


def tracked_keys(server, size):
    redis, keys = server.redis(), _long_keys(size * 0.97)  # the rest is each key's overhead
    redis.pipeline([("HELLO", 3), ("CLIENT", "TRACKING", "on")])
    for key in keys:
        if (push := redis("GET", key)) is not None:
            assert push[1][0] == keys[0]
            raise Refused(f"{push[0].decode()} the oldest")
    assert int(redis.info()["tracking_total_keys"]) == len(keys)


# Connections


def connections(server, count):
    first = server.redis()
    eventually(lambda: first.info()["connected_clients"] == "2")  # with the bystander
    for _ in range(count - 2):
        assert accepted(server.redis()("PING")) == "PONG"


def slow_request(server, milliseconds):
    request, redis = encode("SET", "k", "v"), server.redis()
    has_answered(send(redis, request[:-3]), min(milliseconds, 45_000))
    assert accepted(send(redis, request[-3:]).read()) == "OK"


def silence(server, milliseconds):
    if has_answered(redis := server.redis(), min(milliseconds, 45_000)):
        raise Refused(f"closed with {redis.rest()}")
    assert redis("PING") == "PONG"
