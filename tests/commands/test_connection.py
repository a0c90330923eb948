import time

import pytest

from tests.support.clients import Error, encode
from tests.support.servers import eventually


def test_hello_switches_protocol_and_names_the_client(redis):
    reply = redis("HELLO", 3, "SETNAME", "worker")
    assert (reply[b"proto"], reply[b"id"]) == (3, redis("CLIENT", "ID"))
    assert redis("CLIENT", "GETNAME") == b"worker"
    assert redis("HELLO", 2, "SETNAME", "bad name").startswith("ERR Client names")
    assert redis("HELLO")[b"proto"] == 3


def test_reset_forgets_the_name_and_the_database(redis):
    redis.pipeline([("SET", "k", "zero"), ("SELECT", 3), ("CLIENT", "SETNAME", "x")])
    assert redis.pipeline([("RESET",), ("GET", "k"), ("CLIENT", "GETNAME")]) == [
        "RESET",
        b"zero",
        None,
    ]


def test_nothing_runs_after_quit(server, redis):
    redis.send(encode("QUIT") + encode("SET", "k", "v"))
    assert redis.rest() == b"+OK\r\n"
    assert server.redis()("GET", "k") is None


def fields(line):
    return dict(pair.split("=") for pair in line.decode().split())


def test_client_list_describes_each_client(server, redis):
    other = server.redis()
    other.pipeline([("CLIENT", "SETINFO", "LIB-NAME", "mine"), ("SELECT", 2), ("GET", "k")])
    number = other("CLIENT", "ID")
    other("GET", "k")
    described = fields(redis("CLIENT", "LIST", "ID", number))
    assert described["addr"] == "{}:{}".format(*other.socket.getsockname())
    assert (described["db"], described["cmd"], described["lib-name"]) == ("2", "get", "mine")
    assert fields(redis("CLIENT", "INFO"))["id"] == str(redis("CLIENT", "ID"))


@pytest.mark.parametrize("by", ["id", "addr", "old form"])
def test_client_kill_closes_a_connection_on_any_thread(server, redis, by):
    for victim in server.redis(), server.redis():
        described = fields(victim("CLIENT", "INFO"))
        words = [described["addr"]] if by == "old form" else [by, described[by]]
        assert redis("CLIENT", "KILL", *words) == ("OK" if by == "old form" else 1)
        assert redis("CLIENT", "LIST", "ID", described["id"]) == b""
        assert victim.rest() == b""


def test_a_client_kills_itself_only_if_it_insists(redis):
    number = redis("CLIENT", "ID")
    assert redis("CLIENT", "KILL", "ID", number) == 0
    assert redis("CLIENT", "KILL", "ID", number, "SKIPME", "no") == 1
    assert redis.rest() == b""


def test_time_is_the_wall_clock(redis):
    before = time.time()
    seconds, microseconds = map(int, redis("TIME"))
    assert before - 0.001 <= seconds + microseconds / 1e6 <= time.time()


def test_info_counts_what_happened(server, redis):
    redis.pipeline(
        [("SET", "a", 1, "EX", 100), ("SET", "b", 2), ("GET", "a"), ("GET", "x"), ("NO",)]
    )
    info = redis.info()
    assert info["db0"] == "keys=2,expires=1,avg_ttl=0"
    assert [info[name] for name in ("keyspace_hits", "keyspace_misses", "total_error_replies")] == [
        "1"
    ] * 3
    assert (info["total_commands_processed"], info["tcp_port"]) == ("6", str(server.ports["redis"]))
    assert (info["maxmemory"], info["maxmemory_policy"]) == ("134217728", "allkeys-lru")
    assert redis("INFO", "Cluster") == b"# Cluster\r\ncluster_enabled:0\r\n"
    eventually(lambda: redis.info()["connected_clients"] == "1")


def test_the_password_guards_everything_but_logging_in(serve):
    redis = serve("--password", "sésame").redis()
    for words in ("GET", "k"), ("PING",), ("INFO",), ("KEYS", "*"), ("CONFIG", "GET", "*"):
        assert redis(*words) == Error("NOAUTH Authentication required.")
    assert redis("HELLO", 3).startswith("NOAUTH")
    assert redis("AUTH", "sésam").startswith("WRONGPASS")
    assert redis("AUTH", "other", "sésame").startswith("WRONGPASS")
    assert redis("HELLO", 3, "AUTH", "default", "sésame")[b"proto"] == 3
    assert "sésame".encode() not in redis("CONFIG", "GET", "*").values()
    assert redis.pipeline([("PING",), ("RESET",)]) == ["PONG", "RESET"]
    assert redis("PING").startswith("NOAUTH")
