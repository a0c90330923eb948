import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import SharedCache
from tests.support.clients import Push, encode
from tests.support.servers import eventually


class Tracked:
    """A RESP3 client that sets its pushes aside."""

    def __init__(self, server, *options):
        self.redis, self.pushes = server.redis(), []
        self("HELLO", 3)
        assert self("CLIENT", "TRACKING", "ON", *options) == "OK"

    def __call__(self, *words):
        self.redis.send(encode(*words))
        while isinstance(reply := self.redis.read(), Push):
            self.pushes.append(reply)
        return reply

    def invalidated(self):
        """The keys since the last time, with None for all."""
        self("PING")
        pushes, self.pushes = self.pushes, []
        return [key for _, keys in pushes for key in keys or [None]]


@pytest.mark.parametrize(
    ("options", "script"),
    [
        ("", "GET a; MGET b c; >SET a 1; >SET a 2; SET b 1; >SET d 1; GET a; EXPIRE a 99; >DEL c"),
        ("", "SET a 1; STRLEN a; TTL b; >MSET a 1 b 2; GET a; >FLUSHALL; >SET a 3"),
        ("", "MULTI; GET a; EXEC; EVAL return(redis.call('get','b')) 0; >MSET a 1 b 1"),
        ("NOLOOP", "MGET a b; SET a 1; >SET a 2; >SET b 1"),
        ("OPTIN", "GET a; CLIENT CACHING yes; GET b; GET c; >MSET a 1 b 1 c 1"),
        ("OPTIN", "CLIENT CACHING yes; MULTI; GET a; GET b; EXEC; GET c; >MSET a 1 b 1 c 1"),
        ("OPTOUT", "GET a; CLIENT CACHING no; GET b; GET c; >MSET a 1 b 1 c 1"),
        ("BCAST", ">SET a 1; SET b 1; >DEL a"),
        ("BCAST PREFIX a PREFIX bb NOLOOP", ">MSET a1 1 b 1; >SET bb 1; SET a2 1"),
        ("", "GET a; CLIENT TRACKING off; >SET a 1"),
        ("", "GET a; RESET; >SET a 1"),
    ],
)
def test_invalidations_are_valkeys(serve, valkey, theirs, options, script):
    """Another client sends the steps with a >."""
    transcripts = []
    for each in serve("--threads", 1), valkey:
        client, other, transcript = Tracked(each, *options.split()), each.redis(), []
        for step in script.split("; "):
            (other if step[0] == ">" else client)(*step.lstrip(">").split())
            transcript += client.invalidated() if step[0] == ">" else []
        transcripts.append([transcript, client("CLIENT", "TRACKINGINFO")])
    assert transcripts[0] == transcripts[1]


def test_an_invalidation_comes_with_the_reply_to_ones_own_write(server):
    client = Tracked(server)
    for _ in range(200):
        client("GET", "k")
        client.redis.send(encode("SET", "k", "v"))
        assert (
            client.redis.socket.recv(1000) == b"+OK\r\n>2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n"
        )


@pytest.mark.parametrize("switch", ["before", "within"])
def test_a_key_that_is_read_in_a_transaction_stays_tracked_under_noloop(serve, switch):
    server = serve("--threads", 1)
    client = Tracked(server, "NOLOOP")
    if switch == "within":
        client("CLIENT", "TRACKING", "OFF")
    for line in "MULTI", "CLIENT TRACKING ON NOLOOP", "SET k 1", "GET k", "EXEC":
        client(*line.split())
    client.invalidated()
    server.redis()("SET", "k", 2)
    assert client.invalidated() == [b"k"]


def test_redirection_to_a_resp2_subscriber_and_its_end(server, redis):
    listener = server.redis()
    number = listener("CLIENT", "ID")
    listener("SUBSCRIBE", "__redis__:invalidate")
    client = Tracked(server, "REDIRECT", number)
    client("MGET", "a", "b")
    redis("SET", "a", 1)
    assert listener.read() == [b"message", b"__redis__:invalidate", [b"a"]]
    assert client("CLIENT", "GETREDIR") == number
    redis("CLIENT", "KILL", "ID", number)
    redis("SET", "b", 1)
    assert client.redis.read() == (b"tracking-redir-broken", number)


@pytest.mark.usefixtures("store_dir")
def test_every_door_expiry_and_eviction_invalidate(serve):
    server = serve("--name", "app", "--max-entries", 3, "--memcached-port", 0)
    client = Tracked(server)
    with SharedCache("app") as cache:
        for change in [
            lambda: cache.set("k", 1),
            lambda: server.http()("PUT", "/v1/cache/k", b"v"),
            lambda: server.memcached()("set k 0 0 1\r\nv"),
            lambda: cache.update(a=1, b=2, c=3),
        ]:
            client("GET", "k")
            change()
            assert client.redis.read() == (b"invalidate", [b"k"])
    client.redis.pipeline([["MULTI"], ["PSETEX", "k", 100, "v"], ["EXEC"], ["GET", "k"]])
    assert client.redis.read() == (b"invalidate", [b"k"])


def test_past_its_memory_the_oldest_keys_are_invalidated(serve):
    client = Tracked(serve("--max-tracked", "64KiB"))
    client("MGET", *range(1000))
    gone = client.invalidated()
    assert gone == [b"%d" % n for n in range(len(gone))]
    assert 100 < 1000 - len(gone) == int(client.redis.info()["tracking_total_keys"]) < 200


@pytest.mark.usefixtures("store_dir")
def test_when_it_loses_track_it_invalidates_everything(serve):
    server = serve("--name", "app", "--max-bytes", "1MiB")
    client = Tracked(server)
    client("GET", "k")
    with SharedCache("app") as cache:
        cache.set_many(dict.fromkeys(["k", *map(str, range(2000))], 1))
    assert client.redis.read() == (b"invalidate", None)
    assert (client.redis.info()["journal_gaps"], "lost track" in server.log) == ("1", True)


@pytest.mark.usefixtures("store_dir")
def test_near_copies_end_up_right_whatever_races(serve):
    server, keys = serve("--name", "app", "--threads", 4), [b"%d" % n for n in range(20)]

    def read(client):
        near = {}
        while not all(writer.done() for writer in writers):
            key = random.choice(keys)
            value = client("GET", key)
            for _, gone in client.pushes:  # these came before the reply
                near = {k: v for k, v in near.items() if gone and k not in gone}
            near[key], client.pushes = value, []
        return near

    def write(set_):
        for n in range(3000):
            set_(random.choice(keys), b"%d" % n)

    redis, clients = server.redis(), [Tracked(server) for _ in range(3)]
    with SharedCache("app") as cache, ThreadPoolExecutor(5) as pool:
        writers = [pool.submit(write, each) for each in (cache.set, lambda *w: redis("SET", *w))]
        for client, near in zip(clients, list(pool.map(read, clients)), strict=True):
            stale = {key for key, value in near.items() if value != cache.get(key)}

            def is_told(client=client, stale=stale):
                told = client.invalidated()
                stale.difference_update(keys if None in told else told)
                return not stale

            eventually(is_told)


def pushes_before_pong(redis):
    pushes = []
    while (reply := redis.read()) not in ("PONG", [b"pong", b""]):
        pushes.append(reply)
    return pushes


@pytest.mark.parametrize("writer", ["another client", "another process"])
@pytest.mark.parametrize("listener", ["itself", "RESP2 redirect", "RESP3 redirect"])
def test_an_invalidation_comes_before_the_reply_to_a_later_ping(serve, store_dir, writer, listener):
    server = serve("--name", "app")
    target, other = server.redis(), server.redis()  # on different threads
    if listener == "itself":
        target = Tracked(server, "BCAST").redis
    else:
        Tracked(server, "BCAST", "REDIRECT", target("CLIENT", "ID"))
        target(*("HELLO", 3) if "RESP3" in listener else ("SUBSCRIBE", "__redis__:invalidate"))
    with SharedCache("app") as cache:
        for n in range(300):
            if writer == "another client":
                other("SET", n, "v")
            else:
                cache[str(n)] = "v"
            target.send(encode("PING"))
            assert [push[-1] for push in pushes_before_pong(target)] == [[b"%d" % n]]


def test_the_invalidation_of_ones_own_write_comes_before_a_pipelined_ping(server):
    redis = Tracked(server, "BCAST").redis
    redis.send(encode("SET", "k", "v") + encode("PING"))
    assert pushes_before_pong(redis) == ["OK", (b"invalidate", [b"k"])]
    redis.send(encode("DEL", "k") + encode("MULTI") + encode("PING") + encode("EXEC"))
    replies = [redis.read() for _ in range(5)]
    assert replies == [1, "OK", "QUEUED", (b"invalidate", [b"k"]), ["PONG"]]
