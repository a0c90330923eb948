import signal
import socket
from contextlib import ExitStack, suppress

import pytest

from hotset.engine.named.opening import open_store
from hotset.engine.store.database import Database
from tests.support.clients import Resp, encode
from tests.support.servers import eventually, refusal


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--host", "0.0.0.0"], "Add --password or --password-file, or --no-auth"),
        (["--max-byte", "1MiB"], "Did you mean --max-bytes?"),
        (["--maxmemory", "1gb"], "Did you mean --max-bytes?"),
        (["--policy", "best"], "--policy: 'best' is not one of lru, fifo, lfu"),
        (["--max-bytes", "64KiB", "--shards", "16"], "Lower shards"),
        (["--port", "7000", "--line-port", "7000"], "--port and --line-port are both 7000. Give"),
        (["--name", "../up"], "cannot name a store"),
        (["--unix", "/dev/null/socket"], "--unix: cannot listen"),
        (["--port", "off", "--http-port", "off", "--line-port", "off"], "nothing to serve"),
    ],
)
def test_a_server_that_cannot_start_says_why(flags, cause):
    assert cause in refusal(*flags, statuses=(1, 2))


def test_a_named_port_that_is_taken_is_an_error(server):
    assert "already in use. Choose another with --http-port" in refusal(
        "--http-port", server.ports["http"]
    )


def test_a_default_port_that_is_taken_is_a_warning(serve):
    with ExitStack() as holder:
        with suppress(OSError):  # if it is taken already, so much the better
            holder.enter_context(socket.create_server(("127.0.0.1", 9090)))
        server = serve(ports=["--port", "0", "--http-port", "off"])
    assert list(server.ports) == ["redis"]
    assert "port 9090 is in use" in server.log
    assert "--line-port" in server.log


def test_the_log_level_decides_what_is_logged(serve):
    quiet, chatty = serve("--log-level", "warning"), serve("--log-level", "DEBUG")
    assert quiet.redis()("PING") == chatty.redis()("PING")
    assert (quiet.log, "client 1 connected" in chatty.log) == ("", True)


def test_a_unix_socket_is_served_reused_and_removed(serve, tmp_path):
    path = tmp_path / "s"
    first = serve("--unix", path)
    assert "Address already in use" in refusal("--unix", path)
    first.kill()
    second = serve("--unix", path)
    assert second.connect(Resp, str(path))("SET", "k", "v") == "OK"
    second.redis().send(encode("SHUTDOWN", "NOSAVE"))
    assert second.process.wait(20) == 0
    assert not path.exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_finishes_the_replies_and_exits_0(serve, number):
    server, value = serve(), b"v" * 20_000_000
    redis, http, idle = server.redis(), server.raw("http"), server.line()
    assert (redis("SET", "k", value), idle("PING")) == ("OK", "PONG")
    redis.send(encode("GET", "k") + encode("KEYS", "*") + encode("GET", "k"))
    http.send(b"GET /v1/cache/k HTTP/1.1\r\n\r\n" * 2)
    assert (redis.stream.peek(1)[:1], http.stream.peek(1)[:1]) == (b"$", b"H")
    server.process.send_signal(number)
    assert idle.rest() == b""
    assert [redis.read(), redis.read(), redis.read(), redis.rest()] == [value, [b"k"], value, b""]
    assert http.rest().count(value) == 2
    assert server.process.wait(20) == 0


@pytest.mark.usefixtures("store_dir")
def test_a_named_store_is_warm_after_a_restart_or_a_kill(serve):
    server = serve("--name", "app", "--max-bytes", "8MiB", "--policy", "lfu")
    server.redis()("SET", "k", "v", "EX", 1000)
    server.process.terminate()
    assert server.process.wait(20) == 0
    server = serve("--name", "app", "--sweep-interval", "1h")
    assert 'store "app", 8 MiB, lfu' in server.banner
    server.kill()
    redis = serve("--name", "app").redis()
    assert (redis("GET", "k"), 900 < redis("TTL", "k") <= 1000) == (b"v", True)
    Database(open_store("app")).set(b"k", b"from Python", ttl=200)
    assert redis("GET", "k") in (b"from Python", None)
    eventually(lambda: redis("DBSIZE") == 0)
    second = serve("--name", "app", "--policy", "lru")
    assert ("policy=lfu, not lru" in second.log, "8 MiB, lfu" in second.banner) == (True, True)


def test_sighup_without_tls_is_ignored(serve):
    server = serve()
    redis = server.redis()
    redis("SET", "k", "v")
    server.process.send_signal(signal.SIGHUP)
    assert redis("GET", "k") == b"v"  # and the fixture checks that it stops cleanly
