"""The server's own work makes more changes at once than its journal holds, and none is lost."""

import pytest

from tests.support.clients import Error

KEYS = [b"key:%06d" % n for n in range(20_000)]  # whose records fill this journal several times
PAIRS = [word for key in KEYS for word in (key, b"v")]


@pytest.fixture
def server(serve, store_dir):
    return serve("--name", "app", "--max-bytes", "4MiB", "--notify-keyspace-events", "EA")


def listen(server, event):
    subscriber = server.redis()
    subscriber("SUBSCRIBE", f"__keyevent@0__:{event}")
    return lambda count: sorted(subscriber.read()[2] for _ in range(count))


def test_every_key_that_shares_a_deadline_is_reported_expired(server):
    heard = listen(server, "expired")
    writes = [("SET", key, "v", "PX", 500) for key in KEYS]
    server.redis().pipeline([("MULTI",), *writes, ("EXEC",)])
    assert heard(len(KEYS)) == KEYS


@pytest.mark.parametrize(
    "commands",
    [
        [("MSET", *PAIRS)],
        [("MULTI",), *(("SET", key, "v") for key in KEYS), ("EXEC",)],
    ],
    ids=["MSET", "EXEC"],
)
def test_every_write_of_a_large_transaction_is_reported(server, commands):
    heard = listen(server, "set")
    assert type(server.redis().pipeline(commands)[-1]) is not Error
    assert heard(len(KEYS)) == KEYS


def test_every_write_of_a_large_script_is_reported(server):
    """Its keys are few and long, since a script has only a second even on a busy machine."""
    heard, keys = listen(server, "set"), [key.ljust(1000, b".") for key in KEYS[:400]]
    words = [word for key in keys for word in (key, b"v")]
    assert server.redis()("EVAL", "return redis.call('mset', unpack(ARGV))", 0, *words) == "OK"
    assert heard(len(keys)) == keys


def test_every_key_that_a_large_value_evicts_is_reported(server):
    redis = server.redis()
    redis("MSET", *PAIRS)
    heard = listen(server, "evicted")
    redis("SET", "large", bytes(3_700_000))
    evicted = sorted(set(KEYS) - set(redis("KEYS", "*")))
    assert len(evicted) > 5000
    assert heard(len(evicted)) == evicted


def test_a_logged_value_that_is_longer_than_the_journal_is_reported(serve, tmp_path):
    server = serve("--data-dir", tmp_path, "--notify-keyspace-events", "EA")
    heard = listen(server, "set")
    server.redis()("SET", "large", bytes(10_000_000))
    assert heard(1) == [b"large"]
