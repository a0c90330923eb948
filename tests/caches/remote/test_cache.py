"""What only a RemoteCache does."""

import asyncio
import datetime
import decimal
import multiprocessing
import os
import pickle
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client import CollectorRegistry
from redis import Connection
from redis import ConnectionError as RedisConnectionError

from hotset import (
    CacheClosed,
    CacheUnavailable,
    CounterOverflow,
    NotAnInteger,
    RemoteCache,
    SignedPickle,
    ValueTooLarge,
    cached,
)
from hotset.caches.remote import claims
from hotset.caches.remote.network import link
from hotset.prometheus import CacheCollector
from tests.support.servers import eventually, free_port

# As envelope version 1 wrote them.
ENVELOPES = {
    b"\xffHS\x01t\xc3\xa9": "é",
    b"\xffHS\x01b12": b"12",
    b'\xffHS\x01j{"a":[1.5,null]}': {"a": [1.5, None]},
    b'\xffHS\x01d["tuple",[1,["date","2020-02-29"]]]': (1, datetime.date(2020, 2, 29)),
}


def reads(redis):
    return int(redis.info()["keyspace_hits"])


def test_other_clients_share_bytes_and_integers(connect, own_url, redis):
    cache = connect(own_url, prefix="app:")
    cache.update(raw=b"\x00\xff", number=41)
    assert (redis("GET", "app:raw"), redis("INCR", "app:number")) == (b"\x00\xff", 42)
    redis("SET", "app:theirs", "text")
    assert (cache["number"], cache["theirs"]) == (42, b"text")


@pytest.mark.parametrize(("stored", "value"), ENVELOPES.items())
def test_version_1_of_the_envelope(connect, own_url, redis, stored, value):
    cache = connect(own_url, prefix="")
    redis("SET", "old", stored)
    cache["new"] = value
    assert (cache["old"], redis("GET", "new")) == (value, stored)


def test_plain_data_needs_no_pickle_and_other_objects_do(connect, own_url):
    cache = connect(own_url)
    cache["k"] = value = {(1, b"a"): {decimal.Decimal("1.10"), uuid.UUID(int=1)}, 2: 2**70}
    assert cache["k"] == value
    with pytest.raises(TypeError, match=r"SignedPickle\(secret\)"):
        cache["k"] = range(3)
    with pytest.raises(ValueError, match="SignedPickle"):
        connect(own_url, serializer=pickle)


def test_only_what_was_signed_with_the_secret_is_unpickled(connect, own_url, caplog):
    connect(own_url, serializer=SignedPickle("old"))["k"] = range(3)
    assert connect(own_url, serializer=SignedPickle("new", "old"))["k"] == range(3)
    for serializer in None, SignedPickle("new"):
        assert connect(own_url, serializer=serializer).get("k", "miss") == "miss"
    assert "not signed with this secret" in caplog.text


def test_a_prefix_confines_clear_and_closing_removes_nothing(connect, url):
    stem = uuid.uuid4().hex
    odd, other = connect(url, prefix=stem + "[a]*"), connect(url, prefix=stem + "a")
    for cache in odd, other:
        cache.set_many({f"k{number}": number for number in range(50)})
    odd.clear()
    other.close()
    again = connect(url, prefix=stem + "a")
    assert (len(odd), len(again)) == (0, 50)
    again.clear()


@pytest.mark.parametrize("ttl", [None, 1000])
def test_incr_counts_on_from_digits_in_text_or_bytes(connect, url, ttl):
    cache = connect(url, ttl=ttl)
    for digits, total in ("5", 6), (b"-5", -4), (str(2**63 - 2), 2**63 - 1):
        cache.set("n", digits, ttl=100)
        assert (cache["n"], cache.incr("n"), cache["n"]) == (digits, total, total)
        assert 0 < cache.ttl("n") <= 100
    for value, error in [
        *((text, NotAnInteger) for text in ("05", "5 ", "", "-", "9" * 19, "1" * 40)),
        (str(2**63 - 1), CounterOverflow),
    ]:
        cache.set("n", value, ttl=100)
        with pytest.raises(error):
            cache.incr("n")
        assert (cache["n"], 0 < cache.ttl("n") <= 100) == (value, True)
    cache.clear()


def test_iteration_passes_over_other_clients_hashes_and_clear_does_not(connect, valkey, theirs):
    cache = connect(f"redis://{valkey.address}", prefix="")
    theirs("HSET", "hash", "field", "v")
    cache["k"] = 1
    assert (list(cache.items()), list(cache.values()), len(cache)) == ([("k", 1)], [1], 1)
    for call in cache.get, cache.incr:
        with pytest.raises(TypeError, match="holds a hash"):
            call("hash")
    cache.clear()
    assert theirs("DBSIZE") == 0


def test_a_value_that_can_never_fit_leaves_nothing_stale(connect, serve):
    cache = connect(f"redis://{serve('--max-bytes', '1MiB').address}")
    cache["k"] = b"old"
    with pytest.raises(ValueTooLarge):
        cache["k"] = b"v" * 2_000_000
    assert "k" not in cache


def test_near_hits_do_not_reach_the_server(connect, own_url, redis, monkeypatch):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    cache, plain = connect(own_url), connect(own_url, near_entries=0)
    cache["k"] = [1]
    cache["k"].append("changes no other caller's value")
    before = reads(redis)
    assert ([cache["k"] for _ in range(100)], reads(redis)) == ([[1]] * 100, before)
    assert (plain["k"], plain["k"], reads(redis) > before) == ([1], [1], True)


@pytest.mark.parametrize(("size", "trips"), [(2**20, 0), (2**20 + 1, 3), (20 * 2**20, 3)])
def test_values_up_to_1_mib_are_kept_near(connect, own_url, redis, monkeypatch, size, trips):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    cache = connect(own_url, prefix="", timeout=20)
    redis("SET", "k", value := b"v" * size)
    start = reads(redis)
    assert cache["k"] == value
    per_trip = reads(redis) - start
    assert all(cache["k"] == value for _ in range(3))
    assert reads(redis) - start == (1 + trips) * per_trip > 0


def test_another_clients_writes_are_seen(connect, url, monkeypatch):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    reader, writer = connect(url), connect(url)
    for number in range(30):
        writer[key := f"k{number % 5}"] = number
        eventually(lambda: reader[key] == number, pause=0)  # noqa: B023
    writer.clear()
    eventually(lambda: reader.get(key) is None)


def test_a_near_entry_never_outlives_its_key(connect, relay, monkeypatch):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    cache = connect(relay.url, timeout=1)
    cache.set("k", "v", ttl=0.3)
    expired_at = time.monotonic() + 0.3
    cache.get("k")
    relay.silence()
    time.sleep(max(expired_at - time.monotonic(), 0))
    with pytest.raises(CacheUnavailable):
        cache.get("k")


def test_a_value_that_is_written_while_it_is_being_read_is_not_kept(connect, own_url, monkeypatch):
    cache, read = connect(own_url), link.Link.read
    cache["k"] = "old"

    def read_and_be_overtaken(self, names):
        replies = read(self, names)
        monkeypatch.undo()
        cache["k"] = "new"
        return replies

    monkeypatch.setattr(link.Link, "read", read_and_be_overtaken)
    assert (cache["k"], len(cache._near.entries), cache["k"]) == ("old", 0, "new")


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_a_link_that_fails_empties_the_near_cache(connect, own_url, relay, fault):
    cache, writer = connect(relay.url, timeout=0.5), connect(own_url)
    writer["k"] = "old"
    assert cache["k"] == "old"
    getattr(relay, fault)()
    writer["k"] = "new"
    time.sleep(link.TRUST_SECONDS if fault == "silence" else 0.01)
    with pytest.raises(CacheUnavailable, match=f"{relay.port} is unavailable"):
        cache.get("k")
    relay.mend()
    assert (len(cache._near.entries), cache["k"], len(cache._near.entries)) == (0, "new", 1)


def test_handles_that_share_nothing_but_the_server_load_once(connect, url):
    calls = []

    def load():
        calls.append(time.sleep(0.2))
        return "v"

    caches = [connect(url) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda cache: cache.get_or_load("{k", load, ttl=60), caches))
    assert (results, len(calls), list(caches[0])) == (["v"] * 4, 1, ["{k"])


def test_a_load_is_taken_over_from_a_process_that_died(connect, own_url, monkeypatch):
    monkeypatch.setattr(claims, "CLAIM_MS", 300)
    cache = connect(own_url)
    cache["near"] = cache.get("near", 1)

    def die_loading():
        assert cache.incr("near") == 2
        cache.get_or_load("k", lambda: os._exit(7))

    assert cache["near"] == 1
    (child := multiprocessing.get_context("fork").Process(target=die_loading)).start()
    child.join()
    assert (child.exitcode, cache.get_or_load("k", lambda: "mine")) == (7, "mine")
    assert cache["near"] == 2


def test_memoized_functions_outlast_an_outage_and_log_it_once(connect, relay, caplog):
    cache, calls = connect(relay.url), []

    @cached(cache)
    def double(number):
        calls.append(number)
        return 2 * number

    @cached(cache)
    async def triple(number):
        return 3 * number

    relay.cut()
    assert ([double(1) for _ in range(20)], asyncio.run(triple(1))) == ([2] * 20, 3)
    assert (len(calls), len(caplog.records)) == (20, 1)
    relay.mend()
    eventually(lambda: double(1) == 2 and len(cache) == 1)


def test_a_server_that_refuses_writes_still_gives_memoized_results(connect, serve):
    server, calls = serve(), []
    function = cached(connect(f"redis://{server.address}"))(lambda number: calls.append(number))
    function(0)
    server.redis()("REPLICAOF", "127.0.0.1", free_port())
    assert ([function(number) for number in (1, 0, 1, 0)], calls) == ([None] * 4, [0, 1, 1])


def test_an_invalidation_that_another_thread_has_yet_to_apply_is_not_missed(connect, own_url):
    reader, writer = connect(own_url), connect(own_url)
    writer["k"] = "old"
    assert reader["k"] == "old"
    writer["k"] = "new"
    (own,) = reader._near._links.values()
    with own.lock:
        assert own._connection.can_read(20)  # which takes it from the socket
        assert reader["k"] == "new"


@pytest.mark.parametrize("reader", ["thread", "event loop"])
@pytest.mark.parametrize("writer", ["itself", "another"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_invalidation_that_raises_empties_the_near_cache(
    connect, own_url, redis, monkeypatch, reader, writer, error
):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    cache = connect(own_url, prefix="")
    cache.set_many({"k": "old", "unrelated": 1})
    keys = ["k", "unrelated"]
    cache.get_many(keys) if reader == "thread" else asyncio.run(cache.aget_many(keys))

    def fail(*_):
        raise error

    def write_and_read():
        cache.set("k", b"new") if writer == "itself" else redis("SET", "k", "new")
        eventually(lambda: cache["unrelated"] is None)

    with monkeypatch.context() as patches:
        patches.setattr(type(cache._near.entries), "delete", fail)
        with pytest.raises(error):
            write_and_read()
    assert (len(cache._near.entries), cache["k"]) == (0, b"new")


@pytest.mark.parametrize("prefix", ["", "app:"])
def test_a_prometheus_scrape_scans_nothing(connect, valkey, theirs, prefix):
    cache, registry = connect(f"redis://{valkey.address}", prefix=prefix), CollectorRegistry()
    cache.get_or_load("k", list)
    theirs("CONFIG", "RESETSTAT")
    registry.register(CacheCollector({"app": cache}))
    names = "hotset_misses_total", "hotset_entries"
    figures = [registry.get_sample_value(name, {"cache": "app"}) for name in names]
    assert figures == [1, None if prefix else 1]
    assert b"scan" not in theirs("INFO", "commandstats")


def test_an_async_load_needs_none_of_the_loops_threads(connect, own_url):
    cache, is_loading = connect(own_url), asyncio.Event()

    async def load():
        is_loading.set()
        return await asyncio.sleep(0.05, "v")

    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        leader = asyncio.create_task(cache.aget_or_load("k", load))
        await is_loading.wait()
        return await asyncio.to_thread(cache.get_or_load, "k", str), await leader

    assert asyncio.run(main()) == ("v", "v")


def test_async_calls_leave_the_loop_free(connect, relay):
    cache = connect(relay.url, timeout=20)

    async def main():
        await cache.aset("k", 1)
        relay.silence()
        calls = (
            cache.aget("k"),
            cache.aincr("n"),
            cache.aget_or_load("x", lambda: asyncio.sleep(0, 3)),
        )
        waiting = asyncio.gather(*calls)
        await asyncio.sleep(0.05)
        relay.mend()
        return await waiting

    assert asyncio.run(main()) == [1, 1, 3]


def test_password_and_tls(connect, serve, authority, tmp_path):
    files = "--tls-cert", "server.pem", "--tls-key", "server.key"
    server = serve(*files, "--password", "open", cwd=tmp_path)
    url = f"rediss://:open@{server.address}?ssl_ca_certs={tmp_path}/ca.pem"
    cache = connect(url)
    cache["k"] = "v"
    assert (cache["k"], len(cache._near.entries), "open" in repr(cache)) == ("v", 1, False)
    for wrong in url.replace(":open", ":shut"), url.partition("?")[0]:
        with pytest.raises(CacheUnavailable) as caught:
            connect(wrong).get("k")
        assert "@" not in str(caught.value)
    with pytest.raises(CacheUnavailable, match="needs a password"):
        connect(url.replace(":open@", "")).get("k")
    with pytest.raises(CacheUnavailable, match="must begin with rediss://"):
        connect(f"redis://{server.address}").get("k")


@pytest.mark.parametrize("nodes", [0, 1], ids=["server", "cluster"])
def test_a_certificate_must_name_the_host(connect, serve, authority, tmp_path, request, nodes):
    """Each connection is checked, so a cluster's node must be too, and not only the first URL."""
    issued = authority.ca.issue_cert("localhost")
    issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "named.pem")
    flags = ["--tls-cert", tmp_path / "named.pem"]
    if nodes:
        flags += "--cluster", request.getfixturevalue("etcd").url, "--cluster-name", uuid.uuid4()
    port = serve(*flags).ports["redis"]
    # A node calls itself 127.0.0.1, so only the first connection uses this URL's host.
    url = f"rediss://{'localhost' if nodes else '127.0.0.1'}:{port}?ssl_ca_certs={tmp_path}/ca.pem"
    with pytest.raises(CacheUnavailable, match="mismatch"):
        connect(url)["k"] = "v"
    for option in "ssl_check_hostname=false", "ssl_cert_reqs=none":
        assert connect(f"{url}&{option}").incr("n") > 0


@pytest.mark.parametrize("url", ["RemoteCache-Valkey", "RemoteCache-Valkey-cluster"], indirect=True)
def test_an_increment_whose_reply_is_lost_is_not_sent_again(connect, url, monkeypatch):
    cache, send, lost = connect(url), Connection.send_command, []

    def send_and_lose_the_reply(connection, *words, **options):
        send(connection, *words, **options)
        if words[0] == "INCRBY":
            lost.append(connection.read_response())
            raise RedisConnectionError("the reply was lost")

    monkeypatch.setattr(Connection, "send_command", send_and_lose_the_reply)
    with pytest.raises(CacheUnavailable, match="the reply was lost"):
        cache.incr("n")
    assert (lost, cache.pop("n")) == ([1], 1)


def test_closing_a_cache_closes_its_connections(connect, cluster, server, redis):
    for target, observers in (server, [server]), (cluster.nodes[0], cluster.nodes):
        clients = [each.redis() for each in observers]

        def on_resp3(clients=clients):
            return sum(client("CLIENT", "LIST").count(b" resp=3") for client in clients)

        before, cache = on_resp3(), connect(f"redis://{target.address}")
        cache.set_many({f"k{number}": 1 for number in range(20)})
        assert (cache["k0"], on_resp3() > before) == (1, True)
        cache.close()
        eventually(lambda: on_resp3() <= before)  # noqa: B023


def test_the_port_of_another_protocol_is_named_as_such(connect, server):
    with pytest.raises(CacheUnavailable, match="does not speak the Redis protocol"):
        connect(f"redis://127.0.0.1:{server.ports['http']}").get("k")


def test_it_follows_a_cluster_through_a_drain(connect, new_cluster):
    cluster = new_cluster(2)
    reader, writer = (connect(f"redis://{cluster.nodes[0].address}") for _ in range(2))
    keys = [f"k{number}" for number in range(40)]
    writer.set_many(dict.fromkeys(keys, "old"))
    assert set(reader.get_many(keys).values()) == {"old"}
    cluster.nodes[0].process.terminate()
    assert cluster.nodes[0].process.wait(30) == 0
    writer.set_many(dict.fromkeys(keys, "new"))
    assert [reader[key] for key in keys] == ["new"] * 40


@pytest.mark.parametrize(
    "url",
    [
        *("localhost", "http://h", "redis://:se/cret@h", "redis://h?no=1", "redis://a,redis://b"),
        *("redis://h?ssl_ca_certs=ca.pem", "rediss://:secret@h?ssl_ca_certs=absent.pem"),
    ],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(ValueError, match="URL") as caught:
        RemoteCache(url)
    assert "cret" not in str(caught.value)


def test_nothing_is_connected_until_it_is_used(connect):
    cache = pickle.loads(pickle.dumps(connect(f"redis://127.0.0.1:{free_port()}")))
    with pytest.raises(CacheUnavailable, match="refused"):
        cache["k"] = 1


def test_a_child_that_was_forked_in_c_uses_connections_of_its_own(own_url):
    """As uWSGI forks, with none of Python's hooks. Otherwise each could get the other's replies."""
    program = f"""if True:
        import ctypes, os
        from hotset import RemoteCache

        cache = RemoteCache({own_url!r}, timeout=20)
        cache.get("k")
        (link,) = cache._near._links.values()
        if child := ctypes.PyDLL(None).fork():
            os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        cache.get("k")
        os._exit(link in cache._near._links.values())
    """
    assert subprocess.run([sys.executable, "-c", program], timeout=40).returncode == 0


def test_work_that_outlasts_close_leaves_no_connection_open(serve):
    server = serve()
    admin, cache = server.redis(), RemoteCache(f"redis://{server.address}")

    def load():
        cache.close()
        return 1

    with pytest.raises(CacheClosed):
        cache.get_or_load("k", load)  # whose claim is released after that
    eventually(lambda: admin.info()["connected_clients"] == "1")
    assert admin("DBSIZE") == 0
