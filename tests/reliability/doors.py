"""The same few calls, through each way into a store.

Keys are plain words, values are bytes without spaces or quotes, and TTLs are milliseconds.
A door lacks the calls that its protocol lacks. `get_many` and `set_many` are atomic.
"""

from hotset import SharedCache
from tests.support.clients import Error, Http, Raw, Resp


def expect(reply, meanings):
    assert reply in meanings, reply
    return meanings[reply]


class Library:
    def __init__(self, cache):
        self.cache = cache
        self.delete, self.incr, self.close = cache.delete, cache.incr, cache.close

    @classmethod
    def attach(cls, name, **options):
        return cls(SharedCache(name, **options))

    def get(self, key):
        value = self.cache.get(key)
        return b"%d" % value if isinstance(value, int) else value

    def set(self, key, value, ttl=None):
        self.cache.set(key, value, ttl and ttl / 1000)

    def add(self, key, value):
        return self.cache.add(key, value)

    def get_many(self, keys):
        found = self.cache.get_many(keys)
        return [found.get(key) for key in keys]

    def set_many(self, items):
        self.cache.set_many(items)


class Redis:
    protocol = "redis"

    def __init__(self, address):
        self.address, self.client = address, Resp(address)
        self.close = self.client.close

    def run(self, commands):
        return self.client.pipeline(commands)

    def call(self, *words):
        (reply,) = self.run([words])
        assert not isinstance(reply, Error), reply
        return reply

    def get(self, key):
        return self.call("GET", key)

    def set(self, key, value, ttl=None):
        expect(self.call("SET", key, value, *(["PX", ttl] if ttl else [])), {"OK": None})

    def add(self, key, value):
        return expect(self.call("SET", key, value, "NX"), {"OK": True, None: False})

    def incr(self, key):
        return self.call("INCR", key)

    def delete(self, key):
        return expect(self.call("DEL", key), {1: True, 0: False})

    def get_many(self, keys):
        return self.call("MGET", *keys)

    def set_many(self, items):
        expect(self.call("MSET", *(word for item in items.items() for word in item)), {"OK": None})


class Transactions(Redis):
    def run(self, commands):
        *queued, replies = self.client.pipeline([["MULTI"], *commands, ["EXEC"]])
        assert queued == ["OK", *["QUEUED"] * len(commands)], queued
        return replies

    def get_many(self, keys):
        return self.run([("GET", key) for key in keys])

    def set_many(self, items):
        assert self.run([("SET", *item) for item in items.items()]) == ["OK"] * len(items)


class Scripts(Redis):
    def run(self, commands):
        script = "return redis.call(unpack(ARGV))"
        return self.client.pipeline(("EVAL", script, 0, *words) for words in commands)

    def incr(self, key):
        """In two steps, which only the script makes one."""
        script = "local n = (redis.call('get', KEYS[1]) or 0) + 1 redis.call('set', KEYS[1], n)"
        return self.client("EVAL", f"{script} return n", 1, key)

    def set_many(self, items):
        script = "for i, key in ipairs(KEYS) do redis.call('set', key, ARGV[i]) end return #KEYS"
        assert self.client("EVAL", script, len(items), *items, *items.values()) == len(items)


class Web:
    protocol = "http"

    def __init__(self, address):
        self.client = Http(address)
        self.close = self.client.close

    def get(self, key):
        response = self.client("GET", f"/v1/cache/{key}")
        return expect(response.status, {200: response.body, 404: None})

    def set(self, key, value, ttl=None):
        path = f"/v1/cache/{key}" + (f"?ttl={ttl}" if ttl else "")
        expect(self.client("PUT", path, value).status, {204: None})

    def delete(self, key):
        return expect(self.client("DELETE", f"/v1/cache/{key}").status, {204: True, 404: False})

    def get_many(self, keys):
        found = self.client("POST", "/v1/batch/get", {"keys": keys}).json["values"]
        return [found[key].encode() if key in found else None for key in keys]


class Lines:
    protocol = "line"

    def __init__(self, address):
        self.client = Raw(address)
        self.close = self.client.close

    def call(self, line):
        self.client.send(line + b"\n")
        return self.client.read_line()[:-1]

    def get(self, key):
        word, _, value = (reply := self.call(b"GET " + key.encode())).partition(b" ")
        assert word in (b"VALUE", b"NIL"), reply
        return value or None

    def set(self, key, value, ttl=None):
        line = b"SET %b %b" % (key.encode(), value) + (b" %d" % ttl if ttl else b"")
        expect(self.call(line), {b"OK": None})

    def incr(self, key):
        return int(self.call(b"INCR " + key.encode()).removeprefix(b"VALUE "))

    def delete(self, key):
        return expect(self.call(b"DEL " + key.encode()), {b"OK": True, b"NIL": False})


class Items:
    protocol = "memcached"

    def __init__(self, address):
        self.client = Raw(address)
        self.close = self.client.close

    def call(self, line, *value):
        self.client.send(b"\r\n".join([line.encode(), *value, b""]))
        return self.client.read_line()[:-2]

    def get(self, key):
        if (head := self.call(f"get {key}")) == b"END":
            return None
        assert head.startswith(f"VALUE {key} ".encode()), head
        value = self.client.read_block(int(head.split()[-1]))
        return expect(self.client.read_line(), {b"END\r\n": value})

    def set(self, key, value, ttl=None):
        seconds = ttl // 1000 + 1 if ttl else 0
        expect(self.call(f"set {key} 0 {seconds} {len(value)}", value), {b"STORED": None})

    def add(self, key, value):
        reply = self.call(f"add {key} 0 0 {len(value)}", value)
        return expect(reply, {b"STORED": True, b"NOT_STORED": False})

    def incr_if_present(self, key):
        reply = self.call(f"incr {key} 1")
        return None if reply == b"NOT_FOUND" else int(reply)

    def delete(self, key):
        return expect(self.call(f"delete {key}"), {b"DELETED": True, b"NOT_FOUND": False})


SOCKET_DOORS = {
    "redis": Redis,
    "multi": Transactions,
    "scripts": Scripts,
    "http": Web,
    "line": Lines,
    "memcached": Items,
}
