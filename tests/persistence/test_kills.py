import random
import subprocess
import threading
import time

import pytest

from tests.support.clients import encode
from tests.support.histories import History, as_transaction, state_of_server
from tests.support.servers import FREE_PORTS, HOTSET, eventually

pytestmark = pytest.mark.slow

BALLAST = 60_000  # keys in another database, so that snapshots and loading take a while


def write_until_killed(server, history, chance):
    """Return the number of steps that were acknowledged."""
    redis, acknowledged = server.redis(), len(history.states) - 1
    killer = threading.Timer(chance.uniform(0.02, 0.4), server.kill)
    killer.start()
    try:
        while True:
            commands = [each for _ in range(8) for each in as_transaction(history.step())]
            commands += [["BGSAVE"]] * (chance.random() < 0.1)
            redis.pipeline(commands)
            acknowledged = len(history.states) - 1
    except (OSError, ValueError):
        return acknowledged
    finally:
        killer.join()


def kill_while_recovering(flags, chance):
    command = [*HOTSET, "serve", *FREE_PORTS, "--log-level", "debug", *map(str, flags)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        assert any(b"loading" in line for line in process.stderr)
        time.sleep(chance.uniform(0, 0.03))
        process.kill()


@pytest.mark.parametrize("fsync", ["always", "everysec", "never"])
def test_sigkill_at_random_moments_leaves_a_prefix(serve, tmp_path, fsync):
    # The log of so small a store is compacted several times a second.
    flags = ["--data-dir", tmp_path, "--fsync", fsync, "--max-bytes", "8MiB"]
    history, chance = History(fsync, sizes=[5, 80, 20_000]), random.Random(fsync)
    server = serve(*flags)
    redis = server.redis()
    redis("SELECT", 1)
    redis("MSET", *(word for n in range(BALLAST) for word in (n, n)))
    redis("SAVE")
    for round_ in range(5):
        acknowledged = write_until_killed(server, history, chance)
        if round_ % 2:
            kill_while_recovering(flags, chance)
        server = serve(*flags)
        redis = server.redis()
        history.resume_from(state_of_server(redis), acknowledged if fsync == "always" else 0)
        assert redis.pipeline([["SELECT", 1], ["DBSIZE"]]) == ["OK", BALLAST]
    assert len(history.states) > 1


def test_every_protocol_s_acknowledged_write_outlives_a_kill(serve, tmp_path):
    flags = ["--data-dir", tmp_path, "--fsync", "always", "--memcached-port", 0]
    writes = {
        "line": lambda server: server.line()("SET line v"),
        "memcached": lambda server: server.memcached()("set memcached 7 0 1\r\nv"),
        "http": lambda server: server.http()("PUT", "/v1/cache/http", "v"),
        "script": lambda server: server.redis()("EVAL", "redis.call('set', 'script', 'v')", 0),
    }
    server = serve(*flags)
    for key, write in writes.items():
        write(server)
        server.kill()
        server = serve(*flags)
        assert server.redis()("GET", key) == b"v"
    assert server.memcached()("get memcached") == "VALUE memcached 7 1\r\nv\r\nEND"


def test_many_clients_share_fsyncs_and_lose_nothing(serve, tmp_path):
    server = serve("--data-dir", tmp_path, "--fsync", "always")
    clients = [server.redis() for _ in range(30)]
    for _ in range(20):
        for client in clients:
            client.send(encode("INCR", "n"))
        highest = max(client.read() for client in clients)
    server.kill()
    assert int(serve("--data-dir", tmp_path).redis()("GET", "n")) == highest == 600


def test_log_is_compacted_within_its_bound(serve, tmp_path):
    redis, largest = serve("--data-dir", tmp_path, "--max-bytes", "2MiB").redis(), 0
    for number in range(1500):
        redis.pipeline(["SET", n, b"%d" % number * 500] for n in range(50))
        largest = max(largest, int(redis.info()["aof_current_size"])) if number % 20 else largest
    assert largest < 5 * 2 * 1024**2 + 64 * 1024**2
    eventually(lambda: int(redis.info()["aof_current_size"]) < 2 * 1024**2)
    eventually(lambda: len(list(tmp_path.iterdir())) == 2)
