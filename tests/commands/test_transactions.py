import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import SharedCache
from hotset.protocols.resp import RespSession
from tests.support.clients import Error, encode
from tests.support.servers import eventually
from tests.support.sessions import however_fed


def transaction(redis, *commands):
    return redis.pipeline([["MULTI"], *commands, ["EXEC"]])[-1]


def test_a_transaction_is_the_same_however_its_bytes_come():
    commands = [["MULTI"], ["SET", "k", "v"], ["INCR", "k"], ["KEYS", "*"], ["EXEC"], ["PING"]]
    replies, _ = however_fed(RespSession, b"".join(encode(*words) for words in commands))
    assert replies == (
        b"+OK\r\n+QUEUED\r\n+QUEUED\r\n+QUEUED\r\n*3\r\n+OK\r\n"
        b"-ERR value is not an integer or out of range\r\n*1\r\n$1\r\nk\r\n+PONG\r\n"
    )


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize("extra", [[], [["STRLEN", "a"]]], ids=["native", "with Python"])
def test_no_thread_or_process_sees_half_of_one(serve, extra):
    server, keys = serve("--name", "app", "--threads", 4), list("abcdefgh")

    def write(redis):
        for _ in range(400):
            totals = transaction(redis, *(["INCR", key] for key in keys), *extra)
            assert len(set(totals[:8])) == 1

    with ThreadPoolExecutor(4) as pool, SharedCache("app") as cache:
        writers = [pool.submit(write, server.redis()) for _ in range(4)]
        while not all(writer.done() for writer in writers):
            assert len(set(cache.get_many(keys).values())) <= 1
        assert [writer.result() for writer in writers] == [None] * 4
        assert cache["h"] == 1600


@pytest.mark.usefixtures("store_dir")
@pytest.mark.parametrize(
    ("change", "aborts"),
    [
        (lambda cache: cache.set("k", "v"), True),
        (lambda cache: cache.touch("k", 1000), True),
        (lambda cache: cache.delete("k"), True),
        (lambda cache: cache.clear(), True),
        (lambda cache: cache.update({f"new{n}": n for n in range(10)}), True),
        (lambda cache: (cache.set("absent", 1), cache.delete("absent")), True),
        (lambda cache: cache.get_or_load("absent", int), True),
        (lambda cache: (cache.get("k"), cache.add("k", 1), cache.set("other", 1)), False),
        (lambda cache: cache.delete("absent"), False),
    ],
)
def test_watch_notices_what_a_process_does(serve, change, aborts):
    redis = serve("--name", "app", "--max-entries", 5).redis()
    redis.pipeline([("SET", "k", "v"), ("WATCH", "k", "absent")])
    with SharedCache("app") as cache:
        change(cache)
    assert transaction(redis, ["PING"]) == (None if aborts else ["PONG"])
    assert transaction(redis, ["PING"]) == ["PONG"]


def test_watch_notices_expiry(server, redis):
    def expires_while_watched():
        _, _, was_there = redis.pipeline([("PSETEX", "k", 50, "v"), ("WATCH", "k"), ("GET", "k")])
        time.sleep(0.06)
        assert transaction(redis) is None or not was_there
        return was_there

    eventually(expires_while_watched)


def test_watches_give_a_correct_counter_when_many_compete(serve):
    server = serve("--threads", 4, "--shards", 1)

    def add_one_at_a_time(redis):
        for _ in range(10):
            while not transaction(
                redis, ["SET", "n", int(redis.pipeline([("WATCH", "n"), ("GET", "n")])[1] or 0) + 1]
            ):
                pass

    with ThreadPoolExecutor(60) as pool:
        list(pool.map(add_one_at_a_time, [server.redis() for _ in range(60)]))
    assert server.redis()("GET", "n") == b"600"


def test_more_watched_keys_than_a_shard_has_places(serve):
    redis, keys = serve("--shards", 1).redis(), range(500)
    for changed in 0, 499:
        redis.pipeline([("WATCH", *keys), ("SET", changed, "v")])
        assert transaction(redis) is None
    redis("WATCH", *keys)
    assert transaction(redis) == []


def test_nothing_expires_in_the_middle(redis):
    slow = ["SETRANGE", "large", 20_000_000, "x"]
    assert transaction(redis, ["PSETEX", "k", 1, "v"], slow, slow, ["GET", "k"])[-1] == b"v"
    assert transaction(redis, slow, ["EXPIRE", "large", 0], ["EXISTS", "large"])[-1] == 0


def test_a_write_finds_room_in_shards_that_the_transaction_did_not_name(serve):
    redis = serve("--max-bytes", "1MiB", "--shards", 8).redis()
    redis.pipeline(("SET", n, "v" * 1000) for n in range(2000))
    replies = transaction(
        redis, ["SET", "k", "v" * 800_000], ["SET", "huge", "v" * 2**21], ["INCR", "n"]
    )
    assert (replies[0], replies[1][:3], replies[2]) == ("OK", "OOM", 1)
    assert transaction(redis, ["INCR", "k2"], ["APPEND", "k", "v" * 9000]) == [1, 809_000]


def test_limits_on_the_queue_and_on_the_reply(serve):
    redis = serve("--max-request-size", "1MiB", "--max-unread", "1MiB").redis()
    assert transaction(redis, *[["SET", "k", "v" * 400_000]] * 3).startswith("EXECABORT")
    assert redis.pipeline([("EXISTS", "k"), ("SET", "k", "v" * 400_000)]) == [0, "OK"]
    *_, last = transaction(redis, *[["GET", "k"]] * 5, ["INCR", "n"])
    assert last == Error("ERR the command ran, but its reply would pass max-unread")
    assert redis("GET", "n") == b"1"


def test_reset_and_closing_drop_the_queue(server, redis):
    assert redis.pipeline([["MULTI"], ["SET", "k", "v"], ["RESET"], ["GET", "k"]])[-1] is None
    assert server.redis().pipeline([["MULTI"], ["SET", "k", "v"], ["QUIT"]])[-1] == "OK"
    assert redis("EXISTS", "k") == 0
