"""As many connections as the default settings allow, all open at once."""

import resource
from contextlib import ExitStack, closing
from itertools import cycle, islice

import pytest

from tests.reliability.caps import KIB
from tests.reliability.doors import SOCKET_DOORS
from tests.support.servers import eventually, open_descriptors

pytestmark = [pytest.mark.soak, pytest.mark.timeout(300)]

MOST = 10_000
PROTOCOLS = ["redis", "http", "line", "memcached"]


@pytest.fixture
def server(serve):
    """It starts with the usual soft limit on open files, and this process with a higher one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < MOST + 500:
        pytest.skip(f"needs {MOST + 500} open files: raise ulimit -Hn")
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    try:
        running = serve("--memcached-port", 0)
        resource.setrlimit(resource.RLIMIT_NOFILE, (MOST + 500, hard))
        yield running
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def warmed_up(server):
    """The event loop opens a spare descriptor for good at its first HTTP client."""
    redis = server.redis()
    with closing(server.http()) as http:
        assert http("GET", "/health").status == 200
    eventually(lambda: redis.info()["connected_clients"] == "1")
    return redis


def hold_the_most(server, redis):
    """Return the server's memory while they are all open, and close them."""
    descriptors = open_descriptors(server.process.pid)
    with ExitStack() as cleanup:
        doors = []
        for name in islice(cycle(PROTOCOLS), MOST - 1):
            door = SOCKET_DOORS[name]((server.host, server.ports[name]))
            cleanup.enter_context(closing(door)).set(f"key{len(doors)}", b"%d" % len(doors))
            doors.append(door)
        assert redis.info()["connected_clients"] == str(MOST)
        for name in PROTOCOLS:
            with closing(server.raw(name)) as newcomer:
                assert b"max number of clients reached" in newcomer.rest()
        for number, door in enumerate(reversed(doors)):
            assert door.get(f"key{number}") == b"%d" % number
        memory = server.resident_bytes()
    eventually(lambda: open_descriptors(server.process.pid) <= descriptors)
    eventually(lambda: redis.info()["connected_clients"] == "1")
    return memory


def test_ten_thousand_connections_are_served_and_leave_their_room_to_the_next(server):
    """The allocators keep the memory, so it is shown to be free by being used again."""
    redis = warmed_up(server)
    before = server.resident_bytes()
    first, *_, last = [hold_the_most(server, redis) for _ in range(5)]
    assert first - before < MOST * 8 * KIB
    assert last - first < (first - before) / 8
    assert server.line()("PING") == "PONG"
