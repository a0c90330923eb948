"""Failovers, Sentinels and proxies."""

import asyncio
import os
import shutil
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

from hotset import CacheUnavailable, RemoteCache, cached
from hotset.caches.for_adapters import figures_of
from hotset.caches.remote.network import link
from tests.support.clients import Resp
from tests.support.relay import relaying
from tests.support.servers import accepts, eventually, free_port, running_valkey


@pytest.fixture(params=["thread", "event loop"])
def call(request):
    """Calls a cache's method, or the coroutine that stands for it."""
    if request.param == "thread":
        return lambda cache, name, *arguments: getattr(cache, name)(*arguments)
    return lambda cache, name, *arguments: asyncio.run(getattr(cache, f"a{name}")(*arguments))


@pytest.fixture
def cleanup():
    with ExitStack() as cleanup:
        yield cleanup


@pytest.fixture
def start_valkey(valkey_binary, cleanup):
    return lambda *flags: cleanup.enter_context(running_valkey(valkey_binary, *flags))


@contextmanager
def listening(port, *command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: accepts(port))
            yield process
        finally:
            process.kill()


# One host name


@pytest.mark.parametrize("program_name", ["hotset", "Valkey"])
@pytest.mark.parametrize(
    ("write", "value"),
    [(("set", "k", 1), 1), (("incr", "k"), 1), (("get_or_load", "k", lambda: 1), 1)],
    ids=["set", "incr", "load"],
)
def test_writes_follow_a_host_name_to_the_new_primary(
    connect, serve, start_valkey, call, monkeypatch, program_name, write, value
):
    monkeypatch.setattr(link, "TRUST_SECONDS", 60)
    old, new = ((serve if program_name == "hotset" else start_valkey)() for _ in range(2))
    with relaying(old.ports["redis"]) as relay:
        cache = connect(f"redis://127.0.0.1:{relay.port}", prefix="", ttl=100)
        call(cache, "set", "near", b"the old primary's")
        assert call(cache, "get", "near") == b"the old primary's"
        new.redis()("SET", "near", "the new primary's")
        old.redis()("REPLICAOF", "127.0.0.1", free_port())
        relay.redirect(new.ports["redis"])
        call(cache, *write)
        assert new.redis()("GET", "k") == b"%d" % value
        assert call(cache, "get", "near") == b"the new primary's"


def test_a_server_that_stays_a_replica_is_unavailable_for_writes(connect, start_valkey, call):
    replica = start_valkey("--replicaof", "127.0.0.1", free_port())
    with pytest.raises(CacheUnavailable, match="read only"):
        call(connect(f"redis://{replica.address}"), "set", "k", 1)


@pytest.mark.parametrize("first", [("get", "k"), ("set", "k", 1)], ids=["get", "set"])
def test_typed_commands_are_given_up_if_the_server_no_longer_has_them(
    connect, relay, valkey, call, first
):
    cache = connect(relay.url)
    call(cache, "set", "other", 0)
    relay.cut()
    relay.redirect(valkey.ports["redis"])
    relay.mend()
    assert call(cache, *first) is None
    assert (call(cache, "incr", "n"), cache.pop("n")) == (1, 1)


# Sentinel


@pytest.fixture
def start_sentinel(valkey_binary, cleanup, tmp_path):
    def start(primary, *settings):
        port = free_port()
        lines = [
            f"port {port}\nbind 127.0.0.1\ndir {tmp_path}",
            f"sentinel monitor shop 127.0.0.1 {primary.ports['redis']} 1",
            "sentinel down-after-milliseconds shop 500\nsentinel failover-timeout shop 2000",
            *settings,
        ]
        (config := tmp_path / f"{port}.conf").write_text("\n".join(lines))
        cleanup.enter_context(listening(port, valkey_binary, config, "--sentinel"))
        return port

    return start


def test_it_follows_sentinels_through_a_failover(connect, start_valkey, start_sentinel, call):
    primary = start_valkey("--repl-diskless-sync-delay", 0)
    replica = start_valkey("--replicaof", "127.0.0.1", primary.ports["redis"])
    its = replica.redis()
    eventually(lambda: its.info()["master_link_status"] == "up")
    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{(port := start_sentinel(primary))}"
    cache = connect(f"redis+sentinel://{hosts}/shop/2", prefix="")
    call(cache, "set", "k", b"old")
    assert (call(cache, "get", "k"), len(cache._near.entries)) == (b"old", 1)
    with closing(Resp(("127.0.0.1", port), None)) as sentinel:
        eventually(lambda: any(b"ok" in each for each in sentinel("SENTINEL", "REPLICAS", "shop")))
    primary.kill()

    def is_written():
        with suppress(CacheUnavailable):
            return call(cache, "set", "k", b"new") is None

    eventually(is_written, seconds=40)
    its = replica.redis()
    its("SELECT", 2)
    assert (its("GET", "k"), call(cache, "get", "k")) == (b"new", b"new")


def test_sentinels_have_a_password_of_their_own(connect, start_valkey, start_sentinel):
    primary = start_valkey("--requirepass", "data")
    port = start_sentinel(primary, "requirepass watch", "sentinel auth-pass shop data")
    url = f"redis+sentinel://:data@127.0.0.1:{port}"
    cache = connect(f"{url}/shop?sentinel_password=watch")
    assert (cache.incr("n"), cache.name) == (1, f"redis+sentinel://127.0.0.1:{port}/shop")
    with pytest.raises(CacheUnavailable, match="sentinel_password"):
        connect(f"{url}/shop").get("k")
    with pytest.raises(CacheUnavailable, match="no service named 'other'"):
        connect(f"{url}/other?sentinel_password=watch").get("k")


def test_a_replica_that_a_sentinel_names_is_not_used(connect, start_valkey, start_sentinel):
    port = start_sentinel(start_valkey("--replicaof", "127.0.0.1", free_port()))
    with pytest.raises(CacheUnavailable, match="not a primary"):
        connect(f"redis+sentinel://127.0.0.1:{port}/shop").get("k")


@pytest.mark.parametrize("rest", ["h", "h,/shop", "h:port/shop", "h/shop/db", ":se/cret@h/shop"])
def test_a_bad_sentinel_url_is_refused_without_its_password(rest):
    with pytest.raises(ValueError, match="URL") as caught:
        RemoteCache(f"redis+sentinel://{rest}")
    assert "cret" not in str(caught.value)


# Proxies


@pytest.fixture(params=["", "secret"], ids=["open", "password"])
def twemproxy_url(request, start_valkey, cleanup, tmp_path):
    """In front of three servers."""
    binary = shutil.which("nutcracker", path=f"{os.environ['PATH']}:/usr/sbin")
    binary or pytest.skip("needs twemproxy: apt-get install nutcracker")
    port, password = free_port(), request.param
    lines = [f"listen: 127.0.0.1:{port}", "redis: true", "hash: murmur", "distribution: modula"]
    lines += [f"redis_auth: {password}"] * bool(password) + ["servers:"]
    lines += [f" - {start_valkey('--requirepass', password).address}:1" for _ in range(3)]
    (config := tmp_path / "proxy.yml").write_text("\n  ".join(["pool:", *lines]) + "\n")
    flags = "-c", config, "-a", "127.0.0.1", "-s", free_port(), "-o", tmp_path / "log"
    cleanup.enter_context(listening(port, binary, *flags))
    return f"redis://:{password}@127.0.0.1:{port}"


def test_every_call_on_keys_works_through_twemproxy(connect, twemproxy_url, call):
    cache, other = connect(twemproxy_url, ttl=100), connect(twemproxy_url)
    keys = [f"k{number}" for number in range(20)]
    for key in keys:
        assert call(cache, "get_or_load", key, lambda: "loaded") == "loaded"
    assert call(cache, "get_many", keys) == dict.fromkeys(keys, "loaded")
    call(other, "set_many", dict.fromkeys(keys, 1))
    assert [call(cache, "incr", key) for key in keys] == [2] * 20
    assert (call(cache, "touch", "k0", None), call(cache, "add", "k0", 0)) == (True, False)
    assert (cache.pop("k0"), call(cache, "delete_many", keys)) == (2, 19)
    for key in keys:  # a delete finds the claim, on whichever server the key is
        assert call(cache, "get_or_load", key, lambda key=key: other.delete(key)) is False
    assert (call(cache, "get_many", keys), len(cache._near.entries)) == ({}, 0)
    function = cached(cache)(lambda: os.urandom(8))
    assert (function() == function(), function.invalidate()) == (True, True)
    assert figures_of(cache).keys() == {"hits", "misses"}
    with pytest.raises(CacheUnavailable, match="proxy cannot list"):
        cache.clear()


def test_a_server_that_refuses_hello_is_used_without_the_near_cache(connect, start_valkey, call):
    url = f"redis://{start_valkey('--rename-command', 'HELLO', '').address}"
    cache, other = connect(url), connect(url)
    for value in "old", "new":
        call(other, "set", "k", value)
        assert (call(cache, "get", "k"), len(cache._near.entries)) == (value, 0)


@pytest.mark.parametrize("option", ["decode_responses=True", "protocol=2"])
def test_options_for_other_clients_are_ignored(connect, url, call, option):
    cache = connect(f"{url}?{option}")
    values = {"text": "é", "bytes": b"\xff", "number": 1}
    call(cache, "set_many", values)
    assert call(cache, "get_many", values) == dict(cache.items()) == values
    assert call(cache, "get_or_load", "k", lambda: "v") == cache.pop("k") == "v"
    cache.clear()
