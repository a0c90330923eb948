"""Many clients with large requests and replies, whose memory is bounded together."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.clients import encode
from tests.support.servers import eventually

MIB = 1024**2
CLIENTS = 24
VALUE_SIZE = 6 * MIB  # more than the sockets' own buffers take
# The budget, the overdraft and a reply for each thread, with room for copies and for the allocator.
MOST_GROWTH = 72 * MIB
GETS = {
    "redis": b"GET %b\r\n",
    "line": b"GET %b\n",
    "memcached": b"get %b\r\n",
    "http": b"GET /v1/cache/%b HTTP/1.1\r\n\r\n",
}
SETS = {
    "redis": lambda value: (encode("SET", "k", value), b"+OK"),
    "line": lambda value: (b"SET k %b\n" % value, b"OK"),
    "memcached": lambda value: (b"set k 0 0 %d\r\n%b\r\n" % (len(value), value), b"STORED"),
    "http": lambda value: (
        b"PUT /v1/cache/k HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (len(value), value),
        b"HTTP/1.1 204",
    ),
}


@pytest.fixture
def start(serve, authority, tmp_path):
    def start(*flags, has_tls=False):
        files = ["--tls-cert", "server.pem", "--tls-key", "server.key"] if has_tls else []
        usual = ["--max-bytes", "256MiB", "--max-buffers", "8MiB", "--max-line-size", "16MiB"]
        usual += "--request-timeout", "10m"  # so that no client is closed unless a test wants it
        server = serve(*usual, "--memcached-port", 0, *files, *flags, cwd=tmp_path)
        server.tls = authority.context() if has_tls else None
        return server

    return start


def value_of(number):
    return b"%07d," % number * (VALUE_SIZE // 8)


def store_values(redis, count=CLIENTS):
    for number in range(count):
        assert redis("SET", number, value_of(number)) == "OK"


def peak_since_now(server):
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")
    before, status = server.resident_bytes(), Path(f"/proc/{server.process.pid}/status")
    return lambda: int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]) * 1024 - before


def ask(server, protocol, numbers):
    clients = [server.raw(protocol) for _ in numbers]
    for client, number in zip(clients, numbers, strict=True):
        client.send(GETS[protocol] % (b"%d" % number))
    return clients


def receives(client, number):
    """Whatever the protocol puts before the value is skipped."""
    value, start = value_of(number), b""
    while not start.endswith(value[:16]):
        start += client.stream.read(1) or pytest.fail(f"closed after {start}")
    return client.stream.read(len(value) - 16) == value[16:]


def waiting(redis):
    return int(redis.info()["clients_waiting_for_buffers"])


def in_threads(function, *arguments):
    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(function, *arguments))


@pytest.mark.parametrize(
    ("protocol", "has_tls"), [*((each, False) for each in GETS), ("redis", True), ("http", True)]
)
def test_readers_of_large_values_wait_their_turn_in_bounded_memory(start, protocol, has_tls):
    server = start(has_tls=has_tls)
    store_values(redis := server.redis())
    peak = peak_since_now(server)
    clients = ask(server, protocol, range(CLIENTS))
    eventually(lambda: waiting(redis) > CLIENTS // 3)
    assert all(in_threads(receives, clients, range(CLIENTS)))
    assert peak() < MOST_GROWTH
    eventually(lambda: redis.info()["mem_clients_normal"] == "0")


@pytest.mark.parametrize("protocol", SETS)
def test_writers_of_large_values_all_finish_in_bounded_memory(start, protocol):
    server, (request, reply) = start(), SETS[protocol](value_of(0))

    def write(client):
        client.send(request)
        return client.read_line()

    peak = peak_since_now(server)
    replies = in_threads(write, [server.raw(protocol) for _ in range(CLIENTS)])
    assert all(each.startswith(reply) for each in replies)
    assert peak() < MOST_GROWTH


def test_readers_of_one_value_share_it_and_its_memory_is_returned(serve):
    server = serve("--max-bytes", "64MiB")
    before = server.resident_bytes()
    store_values(server.redis(), 1)
    peak = peak_since_now(server)
    clients = ask(server, "redis", [0] * 100)
    assert all(receives(client, 0) for client in reversed(clients))
    assert peak() < 8 * VALUE_SIZE
    eventually(lambda: server.resident_bytes() - before < VALUE_SIZE + 5 * MIB)


@pytest.fixture
def congested(start):
    """Readers that have stalled hold the budget and the overdraft, and others wait behind them."""
    server = start()
    store_values(redis := server.redis(), 10)
    server.stalled = ask(server, "redis", range(10))
    eventually(lambda: waiting(redis) >= 5 and int(redis.info()["keyspace_hits"]) >= 2)
    return server


def test_small_requests_do_not_wait_for_stalled_readers(congested):
    redis, value = congested.redis(), b"v" * 30_000
    assert redis.pipeline([("SET", "k", value), ("GET", "k")] * 5) == ["OK", value] * 5
    assert redis.pipeline([("GET", "k")] * 500) == [value] * 500
    assert redis.pipeline([("STRLEN", 9), ("SET", 9, "v"), ("DEL", 8)]) == [VALUE_SIZE, "OK", 1]
    assert congested.line()("GET 9") == "VALUE v"
    assert congested.memcached()("get 9") == "VALUE 9 0 1\r\nv\r\nEND"
    assert congested.http()("GET", "/v1/cache/k").body == value


@pytest.mark.parametrize(
    "commands",
    [
        [("MGET", "absent", 0)],
        [("SET", 0, "v", "GET")],
        [("GETDEL", 0)],
        [("MULTI",), ("GET", 0), ("EXEC",)],
        [("EVAL", "return redis.call('get', KEYS[1])", 1, 0)],
    ],
    ids=lambda commands: commands[-1][0],
)
def test_a_long_reply_waits_until_the_limit_is_raised(congested, commands):
    redis, client = congested.redis(), congested.redis()
    client.send(b"".join(encode(*words) for words in commands))
    name = f"id={client_id(redis, client)} "
    eventually(lambda: re.search(rf"{name}.* qbuf=[1-9]", redis("CLIENT", "LIST").decode()))
    assert redis("STRLEN", 0) == VALUE_SIZE
    assert redis("CONFIG", "SET", "max-buffers", "1GiB") == "OK"
    assert receives(client, 0)


def client_id(redis, client):
    port = client.socket.getsockname()[1]
    pattern = rf"id=(\d+) addr=\S+:{port} "
    return eventually(lambda: re.search(pattern, redis("CLIENT", "LIST").decode()))[1]


def test_clients_that_vanish_leave_their_memory_to_the_others(congested):
    redis, (last,) = congested.redis(), ask(congested, "redis", [9])
    for client in congested.stalled:
        client.close()
    assert receives(last, 9)
    eventually(lambda: (waiting(redis), redis.info()["mem_clients_normal"]) == (0, "0"))


@pytest.mark.parametrize("protocol", ["redis", "http"])
def test_stalled_readers_are_closed_soon_once_others_wait_for_their_memory(start, protocol):
    server = start("--max-buffers", "1MiB", "--request-timeout", "30s")
    store_values(redis := server.redis(), 4)
    ask(server, protocol, range(3))  # for the budget, for the overdraft, and to stall in its turn
    eventually(lambda: int(redis.info()["keyspace_hits"]) >= 2)
    (last,) = ask(server, protocol, [3])
    assert receives(last, 3)  # which gives up after 20 s


def test_a_stalled_reader_is_left_alone_while_nobody_waits(start):
    server = start("--max-buffers", "1MiB", "--request-timeout", "10s")
    store_values(server.redis(), 1)
    (client,) = ask(server, "redis", [0])
    time.sleep(2.5)  # over twice what it would be given otherwise
    assert receives(client, 0)


def test_requests_behind_any_number_of_stalled_clients_are_refused_in_time(start):
    server = start("--max-buffers", "1MiB")
    store_values(redis := server.redis(), 3)
    ask(server, "redis", range(3))
    eventually(lambda: int(redis.info()["keyspace_hits"]) >= 2)
    requests = [(protocol, request % b"2") for protocol, request in GETS.items()]
    requests += [(protocol, SETS[protocol](value_of(0))[0][:300_000]) for protocol in SETS]
    clients = {server.raw(protocol): request for protocol, request in requests * 15}
    for client, request in clients.items():
        client.send(request)
    redis("CONFIG", "SET", "request-timeout", "1s")
    eventually(lambda: (waiting(redis), redis.info()["mem_clients_normal"]) == (0, "0"))
    refusal = b"other clients have held all of max-buffers for 1s"
    refused = {request for client, request in clients.items() if refusal in first_bytes(client)}
    assert len(refused) == len(requests)
    assert redis("GET", 0) == value_of(0)


def first_bytes(client):
    with suppress(ConnectionError):
        return client.socket.recv(1000)
    return b""


@contextmanager
def endless_pipeline(server, protocol, number):
    """It asks for far more than it will get to, and reads without a pause."""
    client, is_done = server.raw(protocol), threading.Event()

    def read():
        while not is_done.wait(0.001):
            assert client.socket.recv(MIB)

    client.send(GETS[protocol] % (b"%d" % number) * (100_000 // len(GETS[protocol])))
    (reader := threading.Thread(target=read)).start()
    try:
        yield
    finally:
        is_done.set()
        reader.join()


@pytest.mark.parametrize("protocol", ["redis", "http"])
def test_an_endless_pipeline_hands_the_overdraft_on(start, protocol):
    server = start("--max-buffers", "1MiB")
    store_values(redis := server.redis(), 3)
    ask(server, "redis", [0])  # which spends the budget, since it is never read
    eventually(lambda: redis.info()["keyspace_hits"] == "1")
    with endless_pipeline(server, protocol, 1):
        eventually(lambda: int(redis.info()["keyspace_hits"]) > 5)
        assert redis("GET", 2) == value_of(2)
        assert redis("SET", 2, value_of(3)) == "OK"


def test_transactions_that_are_left_open_are_closed_once_they_are_in_the_way(start):
    server = start("--max-buffers", "1MiB", "--request-timeout", "5s")
    for _ in range(3):
        queued = server.redis().pipeline([("MULTI",), ("SET", "k", value_of(0))])
        assert queued == ["OK", "QUEUED"]


def test_whole_pipelines_that_are_written_before_any_reading_do_not_deadlock(start):
    server, value = start("--max-buffers", "1MiB"), b"v" * 10_000
    commands = [("SET", "k", value), ("GET", "k")] * 1500
    results = in_threads(lambda redis: redis.pipeline(commands), [server.redis() for _ in range(6)])
    assert results == [["OK", value] * 1500] * 6
