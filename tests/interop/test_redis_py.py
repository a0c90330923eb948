"""redis-py and valkey-py, unchanged."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pytest
import redis as redis_py
import valkey as valkey_py
from redis.cache import CacheConfig

from tests.support.servers import eventually

OPTIONS = [{}, {"protocol": 2}, {"protocol": 3, "db": 4, "client_name": "me"}]


@pytest.fixture(params=[redis_py, valkey_py], ids=["redis-py", "valkey-py"])
def library(request):
    return request.param


@pytest.fixture(params=OPTIONS, ids=["defaults", "RESP2", "RESP3"])
def options(request):
    return request.param


@pytest.fixture
def client(server, library, options):
    with library.Redis("127.0.0.1", server.ports["redis"], **options) as client:
        yield client


def test_commands(client, library, options):
    assert client.set("k", "v", ex=100, nx=True)
    assert client.pipeline(transaction=False).get("k").incr("n").execute() == [b"v", 1]
    assert sorted(client.scan_iter()) == [b"k", b"n"]
    assert client.info()[f"db{options.get('db', 0)}"]["expires"] == 1
    assert client.config_get("maxmemory") == {"maxmemory": "134217728"}
    assert client.client_info()["id"] in [int(each["id"]) for each in client.client_list()]
    assert client.command()["mset"]["step_count"] == 2
    with pytest.raises(library.ResponseError, match="does not have the hash type"):
        client.hset("h", "a", "b")


def test_transactions(client, library):
    assert client.pipeline().incr("n").expire("n", 100).execute() == [1, True]
    with client.pipeline() as pipeline:
        pipeline.watch("n")
        client.incr("n")
        pipeline.multi()
        with pytest.raises(library.WatchError):
            pipeline.set("n", 0).execute()
    assert client.get("n") == b"2"


def test_lock(client):
    def add_one(_):
        with client.lock("lock", timeout=60, sleep=0.001) as lock:
            assert (lock.extend(5), lock.reacquire(), lock.owned()) == (True, True, True)
            client.set("n", int(client.get("n") or 0) + 1)

    client.script_flush()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(40)))
    assert (client.get("n"), client.exists("lock")) == (b"40", 0)


def test_pubsub(client):
    with client.pubsub() as listener:
        listener.subscribe("news")
        listener.psubscribe("n*")
        listener.ssubscribe("shard")
        assert [listener.get_message(timeout=20)["data"] for _ in range(3)] == [1, 2, 1]
        assert (client.publish("news", "hello"), client.spublish("shard", "again")) == (2, 1)
        kinds = [listener.get_message(timeout=20)["type"] for _ in range(3)]
    assert kinds == ["message", "pmessage", "smessage"]


def test_asyncio(server, library, options):
    async def main():
        module = import_module(f"{library.__name__}.asyncio")
        async with module.Redis(host="127.0.0.1", port=server.ports["redis"], **options) as client:
            async with client.lock("lock", timeout=60):
                assert await client.pipeline().incr("n").get("n").execute() == [1, b"1"]
            async with client.pubsub() as listener:
                await listener.subscribe("news")
                assert (await listener.get_message(timeout=20))["type"] == "subscribe"
                await client.publish("news", "hello")
                assert (await listener.get_message(timeout=20))["data"] == b"hello"

    asyncio.run(main())


def test_client_side_caching(server, redis):
    options = {"protocol": 3, "cache_config": CacheConfig()}
    with redis_py.Redis("127.0.0.1", server.ports["redis"], **options) as client:
        for n in range(100):
            client.set("k", n)
            assert client.get("k") == client.get("k") == b"%d" % n
        assert redis.info()["keyspace_hits"] == "100"
        redis("SET", "k", "theirs")
        eventually(lambda: client.get("k") == b"theirs")
        redis("FLUSHALL")
        eventually(lambda: client.get("k") is None)


def test_a_password(serve):
    port = serve("--password", "pw").ports["redis"]
    with redis_py.Redis("127.0.0.1", port, password="pw") as client:
        assert client.ping()
    with (
        redis_py.Redis("127.0.0.1", port, retry=None) as client,
        pytest.raises(redis_py.AuthenticationError),
    ):
        client.ping()
