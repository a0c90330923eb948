from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import SharedCache
from tests.support.clients import encode
from tests.support.servers import eventually


def until_end(client):
    messages = []
    while b"end" not in (message := client.read())[-1:]:
        messages.append(message)
    return messages


@pytest.mark.parametrize("version", [2, 3])
def test_a_subscriber_hears_what_it_would_from_valkey(server, valkey, theirs, version):
    steps = [
        (2, "SUBSCRIBE a b"),
        (1, "SUBSCRIBE a"),
        (2, "PSUBSCRIBE a* [ab]"),
        (1, "SSUBSCRIBE a"),
        (0, "PUBSUB NUMSUB a none"),
        (0, "PUBSUB SHARDCHANNELS"),
        (0, "PUBSUB CHANNELS b*"),
        (0, "PUBSUB NUMPAT"),
        (-2, "PUBLISH b one"),
        (-1, "PUBLISH apple two"),
        (-1, "SPUBLISH a three"),
        (1, "GET k"),
        (1, "PING"),
        (1, "PING hello"),
        (2, "UNSUBSCRIBE a none"),
        (1, "PUNSUBSCRIBE a*"),
        (1, "UNSUBSCRIBE"),
        (1, "UNSUBSCRIBE"),
        (1, "SUNSUBSCRIBE"),
        (1, "RESET"),
        (0, "PUBLISH b four"),
        (1, "GET k"),
    ]
    transcripts = []
    for each in server, valkey:
        subscriber, other, transcript = each.redis(), each.redis(), []
        subscriber("HELLO", version)
        for count, line in steps:  # above zero the subscriber sends it, and else the other
            if count > 0:
                subscriber.send(encode(*line.split()))
            else:
                transcript.append(other(*line.split()))
            transcript += [subscriber.read() for _ in range(abs(count))]
        transcripts.append(transcript)
    assert transcripts[0] == transcripts[1]


def test_subscribers_on_every_thread_get_each_publishers_messages_in_order(serve):
    server = serve("--threads", 4)
    subscribers = [server.redis() for _ in range(8)]
    for subscriber in subscribers:
        subscriber("SUBSCRIBE", "news")

    def publish(redis, name):
        return redis.pipeline(("PUBLISH", "news", f"{name}{n}") for n in range(2000))

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(publish, [server.redis() for _ in "abc"], "abc")) == [[8] * 2000] * 3
    server.redis()("PUBLISH", "news", "end")
    for subscriber in subscribers:
        texts = [text for _, _, text in until_end(subscriber)]
        for name in b"abc":
            assert [int(text[1:]) for text in texts if text[0] == name] == list(range(2000))


def test_no_message_comes_after_unsubscribing(serve):
    server = serve("--threads", 2)
    publisher, subscriber, is_done = server.redis(), server.redis(), False

    def publish():
        while not is_done:
            publisher.pipeline([("PUBLISH", "news", "x")] * 50)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(publish)
        try:
            for _ in range(300):
                assert subscriber("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]
                reply = subscriber("UNSUBSCRIBE")
                while reply[0] == b"message":
                    reply = subscriber.read()
                assert subscriber("PING") == "PONG"
        finally:
            is_done = True


def test_a_subscriber_that_does_not_read_is_dropped_and_an_idle_one_is_not(serve):
    server = serve("--max-unread-pushes", "1MiB", "--idle-timeout", "1s")
    server.redis()("SUBSCRIBE", "news")
    patient = server.redis()
    patient("SUBSCRIBE", "other")
    redis = server.redis()
    eventually(lambda: redis("PUBLISH", "news", "x" * 100_000) == 0)
    assert "max-unread-pushes behind" in server.log
    assert redis.rest() == b""
    assert server.redis()("PUBLISH", "other", "end") == 1
    assert until_end(patient) == []


def test_keyspace_events_are_valkeys(serve, valkey, theirs):
    lines = """
        SET k 1 | SET k 2 EX 100 | SET k 3 KEEPTTL | SET k 4 NX | INCR k | DECRBY k 2 | APPEND k 0
        INCRBYFLOAT k 0.5 | SETRANGE k 0 1 | PERSIST k | PERSIST k | EXPIRE k 100 | GETEX k PERSIST
        GETEX k EX 9 | COPY k c DB 1 | RENAME k r | MSET a 1 b 2 | GETDEL a | DEL b absent | GET r
        UNLINK r | SETEX s 100 v | GETSET s w | FLUSHALL | PUBLISH __key end
    """
    feeds = []
    for each in serve(), valkey:
        redis, subscriber = each.redis(), each.redis()
        redis("CONFIG", "SET", "notify-keyspace-events", "KEA")
        subscriber("PSUBSCRIBE", "__key*")
        for line in filter(str.strip, lines.replace("\n", "|").split("|")):
            redis(*line.split())
        feeds.append([*until_end(subscriber), redis("CONFIG", "GET", "notify-keyspace-events")])
        redis("CONFIG", "SET", "notify-keyspace-events", "")
    assert feeds[0] == feeds[1]


@pytest.mark.usefixtures("store_dir")
def test_expiry_eviction_and_other_processes_are_announced(serve):
    server = serve("--name", "app", "--max-entries", 2, "--notify-keyspace-events", "Exen")
    subscriber = server.redis()
    subscriber("PSUBSCRIBE", "__keyevent@0__:*")
    with SharedCache("app") as cache:
        cache.update(a=1, b=2)
        cache.set("c", 3, ttl=0.01)
    events = [subscriber.read()[2:] for _ in range(5)]
    assert [(channel.partition(b":")[2], key) for channel, key in events] == [
        (b"new", b"a"),
        (b"new", b"b"),
        (b"evicted", b"a"),
        (b"new", b"c"),
        (b"expired", b"c"),
    ]
    assert "no class of events 'Q'" in server.redis()(
        "CONFIG", "SET", "notify-keyspace-events", "Q"
    )
