"""Calls that wait on an event loop itself."""

import asyncio
import gc
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import CacheUnavailable, NotAnInteger, ValueTooLarge, cached
from hotset.caches.remote import claims
from hotset.caches.remote.network import link
from hotset.caches.remote.network.workers import Workers
from tests.support.servers import eventually, open_descriptors


async def load_at_once(cache, count, seconds, memoized):
    """No load ends until all have begun, and `seconds` more have passed."""
    begun, may_end = [], asyncio.Event()

    async def load(number):
        begun.append(number)
        if len(begun) == count:
            asyncio.get_running_loop().call_later(seconds, may_end.set)
        await may_end.wait()
        return number

    def get_or_load(number):
        return cache.aget_or_load(str(number), lambda: load(number), load_timeout=None)

    function = cached(cache, version=1, key=str, load_timeout=None)(load)
    results = await asyncio.gather(*map(function if memoized else get_or_load, range(count)))
    assert results == sorted(begun) == list(range(count))


@pytest.mark.soak
@pytest.mark.timeout(300)
@pytest.mark.parametrize("memoized", [False, True], ids=["aget_or_load", "cached"])
def test_20000_loads_that_outlast_their_claims_are_all_stored(connect, url, memoized):
    cache = connect(url, timeout=20)
    asyncio.run(load_at_once(cache, 20_000, 6, memoized))
    assert len(cache) == 20_000
    cache.clear()


def test_one_script_renews_many_claims(connect, valkey, theirs, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.1)
    monkeypatch.setattr(claims, "_MS_PER_CLAIM_HELD", 1)
    cache = connect(f"redis://{valkey.address}")
    theirs("CONFIG", "RESETSTAT")
    asyncio.run(load_at_once(cache, 1000, 0.5, memoized=False))
    figures = theirs("INFO", "commandstats").decode()
    scripts, renewals = (
        int(figures.split(f"_{name}:calls=")[1].split(",")[0]) for name in ("eval", "pexpire")
    )
    assert (len(cache), renewals > 20 * (scripts - 1000) > 0) == (1000, True)


def test_claims_that_could_not_be_renewed_in_time_are_reported(connect, relay, monkeypatch, caplog):
    monkeypatch.setattr(claims, "CLAIM_MS", 100)
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.02)

    def load():
        relay.silence()
        time.sleep(0.3)
        relay.mend()
        return eventually(lambda: "may not be stored" in caplog.text)

    assert connect(relay.url, timeout=20).get_or_load("k", load)


def test_calls_need_no_thread_once_they_are_connected(connect, url, monkeypatch):
    cache, keys = connect(url), [f"k{number}" for number in range(30)]

    async def use_every_call():
        await cache.aset_many(dict.fromkeys(keys, 1))
        assert await cache.aget_many(keys) == dict.fromkeys(keys, 1)
        assert (await cache.aincr("k0"), await cache.aget("k0")) == (2, 2)
        assert (await cache.aadd("k0", 0), await cache.atouch("k0", None)) == (False, True)
        await cache.aset("k0", "text")
        with pytest.raises(NotAnInteger):
            await cache.aincr("k0")
        assert (await cache.adelete("k0"), await cache.aget_or_load("k0", list)) == (True, [])
        assert await cache.adelete_many(keys) == 30

    asyncio.run(use_every_call())
    monkeypatch.delattr(Workers, "_submit")
    asyncio.run(use_every_call())


def test_any_number_of_calls_are_in_flight_on_one_connection(connect, valkey, theirs):
    cache = connect(f"redis://{valkey.address}", timeout=20)

    async def main():
        await cache.aincr("n", 0)
        clients = theirs.info()["connected_clients"]
        totals = await asyncio.gather(*(cache.aincr("n") for _ in range(2000)))
        assert (totals, theirs.info()["connected_clients"]) == (list(range(1, 2001)), clients)

    asyncio.run(main())


def test_the_reply_to_a_cancelled_call_answers_no_other(connect, relay):
    cache = connect(relay.url, near_entries=0, timeout=20)

    async def main():
        await cache.aset_many({"a": "a's", "b": "b's"})
        relay.silence()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(cache.aget("a"), 0.02)
        asyncio.get_running_loop().call_later(0.02, relay.mend)
        return await cache.aget("b")

    assert asyncio.run(main()) == "b's"


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_all_calls_fail_with_their_connection_and_later_ones_work(connect, relay, fault):
    cache = connect(relay.url, timeout=0.5)

    async def main():
        await cache.aset("k", "v")
        assert (await cache.aget("k"), len(cache._near.entries)) == ("v", 1)
        getattr(relay, fault)()
        calls = [call(f"n{n}") for n in range(200) for call in (cache.aget, cache.aincr)]
        errors = await asyncio.gather(*calls, return_exceptions=True)
        assert ({type(each) for each in errors}, len(cache._near.entries)) == (
            {CacheUnavailable},
            0,
        )
        relay.mend()
        assert await cache.aget("k") == "v"

    asyncio.run(main())


def test_a_steady_stream_of_calls_does_not_put_off_the_timeout(connect, relay):
    cache = connect(relay.url, timeout=0.3)

    async def main():
        await cache.aset("k", "v")
        relay.silence()
        calls = [asyncio.create_task(cache.aincr("n"))]
        async with asyncio.timeout(20):
            while not calls[0].done():
                calls.append(asyncio.create_task(cache.aincr("n")))
                await asyncio.sleep(0.02)
        return (await asyncio.gather(*calls, return_exceptions=True))[0]

    assert "Timeout" in str(asyncio.run(main()))


def test_a_loop_that_was_busy_does_not_blame_the_server(connect, own_url):
    cache = connect(own_url, timeout=0.5)

    async def main():
        await cache.aincr("n")
        asyncio.get_running_loop().call_soon(time.sleep, 0.6)
        return await cache.aincr("n")

    assert asyncio.run(main()) == 2


def test_near_entries_that_a_loop_read_are_invalidated(connect, url, monkeypatch):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    reader, writer = connect(url), connect(url)
    for number in range(10):
        writer["k"] = number
        read = reader.get if number % 2 else lambda key: asyncio.run(reader.aget(key))
        eventually(lambda: read("k") == number, pause=0)  # noqa: B023
        reader._near.invalidate(None)
        assert (asyncio.run(reader.aget("k")), len(reader._near.entries)) == (number, 1)
    writer.clear()


def test_a_task_reads_its_own_writes_among_other_readers(connect, own_url):
    cache = connect(own_url)

    async def read():
        while True:
            await cache.aget("k")
            await asyncio.sleep(0)

    async def main():
        readers = [asyncio.create_task(read()) for _ in range(5)]
        for number in range(300):
            await cache.aset("k", number)
            assert await cache.aget("k") == number
        assert not any(each.done() for each in readers)

    asyncio.run(main())


def test_loops_in_several_threads_share_a_handle_and_leave_nothing_open(connect, own_url):
    gc.collect()
    cache, before = connect(own_url, timeout=20), open_descriptors(os.getpid())

    async def use(number):
        await cache.aset(key := str(threading.get_ident()), number)
        return await cache.aget(key)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda n: asyncio.run(use(n)), range(200))) == list(range(200))
    assert open_descriptors(os.getpid()) < before + 40
    cache.close()
    assert open_descriptors(os.getpid()) <= before


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_long_values_pass_both_ways_over_tls(connect, serve, authority, tmp_path, loop):
    server = serve("--tls-cert", "server.pem", "--tls-key", "server.key", cwd=tmp_path)
    cache = connect(f"rediss://{server.address}?ssl_ca_certs={tmp_path}/ca.pem", timeout=20)
    values = {f"k{number}": os.urandom(3 * 2**20 + number) for number in range(3)}

    async def main():
        await asyncio.gather(*map(cache.aset, values, values.values()))
        return await asyncio.gather(*map(cache.aget, values))

    assert pytest.importorskip(loop).run(main()) == list(values.values())


@pytest.mark.parametrize("size", [2**21, 2**25])
def test_a_value_that_is_refused_leaves_nothing_stale_and_the_handle_working(connect, serve, size):
    server = serve("--max-bytes", "1MiB", "--max-value-size", "4MiB")
    cache = connect(f"redis://{server.address}", timeout=20)

    async def main():
        await cache.aset("k", b"old")
        with pytest.raises(ValueTooLarge):
            await cache.aset("k", bytes(size))
        return await cache.aget("k"), await cache.aincr("n")

    assert asyncio.run(main()) == (None, 1)


def test_a_loop_follows_a_cluster_through_a_drain(connect, new_cluster):
    cluster = new_cluster(2)
    cache = connect(f"redis://{cluster.nodes[0].address}")
    keys = [f"k{number}" for number in range(40)]

    async def count():
        totals = await asyncio.gather(*map(cache.aincr, keys))
        assert await cache.aget_many(keys) == dict(zip(keys, totals, strict=True))
        return set(totals)

    assert asyncio.run(count()) == {1}
    cluster.nodes[0].process.terminate()
    assert cluster.nodes[0].process.wait(30) == 0
    assert asyncio.run(count()) == {2}
