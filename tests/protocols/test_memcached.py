import struct
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset import SharedCache
from hotset.protocols.memcached import MemcachedSession
from tests.support.servers import eventually
from tests.support.sessions import however_fed


def replies(text, **settings):
    output, has_ended = however_fed(MemcachedSession, text.replace(b"|", b"\r\n"), **settings)
    return output.replace(b"\r\n", b"|") + b"(closed)" * has_ended


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (b"set k 4294967295 0 3|a|b|get k x\n", b"CLIENT_ERROR bad data chunk|ERROR|END|"),
        (b"set k 4294967295 0 4|a|b|get k x\n", b"STORED|VALUE k 4294967295 4|a|b|END|"),
        (b"set k 4294967296 0 1|v|get k|", b"CLIENT_ERROR bad command line format|END|"),
        (b"set k 0 0 0 noreply||add k 0 0 1 noreply|v|get k|", b"VALUE k 0 0||END|"),
        (b"set k 0 -1 1|v|get k|", b"STORED|END|"),
        (b"set k 0 2592000 1|v|set j 0 2592001 1|v|get j k|", b"STORED|STORED|VALUE k 0 1|v|END|"),
        (
            b"set k 0 0 -1|GET k|auth x||get|",
            b"CLIENT_ERROR bad command line format|" + b"ERROR|" * 4,
        ),
        (b"get " + b"k" * 251 + b"|quit|get k|", b"CLIENT_ERROR bad command line format|(closed)"),
        (b"POST / HTTP/1.1|flush_all|", b"(closed)"),
    ],
)
def test_requests_however_they_are_cut(sent, expected):
    assert replies(sent) == expected


def test_a_value_over_the_limit_is_skipped_and_leaves_no_old_one():
    sent = b"set k 0 0 1|v|set k 0 0 11|flush_all||get k|"
    assert (
        replies(sent, max_value_size=10) == b"STORED|SERVER_ERROR object too large for cache|END|"
    )


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (b"ms k 9", b"ERROR|VALUE kept 0 1|v|END|"),
        (b"ms k 9 T60 q", b"ERROR|VALUE kept 0 1|v|END|"),
        (b"set my key 0 0 9", b"ERROR|VALUE kept 0 1|v|END|"),
        (b"set my key 0 0 9 noreply", b"VALUE kept 0 1|v|END|"),
        (b"cas my key 0 0 9 1", b"ERROR|VALUE kept 0 1|v|END|"),
        (b"ms k S9", b"ERROR|(closed)"),
        (b"ms", b"ERROR|(closed)"),
    ],
)
def test_value_of_a_refused_write_is_not_run_as_commands(line, expected):
    assert replies(b"set kept 0 0 1|v|" + line + b"|flush_all|get kept|") == b"STORED|" + expected


def test_text_authentication():
    attempts = b"get k|add k 0 0 1|v|set u 0 0 8|me wrong|set u 0 0 9|me a word|get u|"
    assert replies(attempts, password="a word") == (
        b"CLIENT_ERROR unauthenticated|" * 2 + b"CLIENT_ERROR authentication failure|STORED|END|"
    )
    assert replies(b"set u 0 0 99999|", password="x") == b"CLIENT_ERROR unauthenticated|(closed)"


def test_a_binary_client_gets_a_binary_refusal():
    output, has_ended = however_fed(MemcachedSession, b"\x80\x0b" + bytes(22))
    magic, opcode, status, length = struct.unpack_from(">BB4xHI", output)
    assert (magic, opcode, status, length, has_ended) == (0x81, 0x0B, 0x83, len(output) - 24, True)
    assert b"text protocol" in output


@given(
    st.lists(
        st.sampled_from(
            b"set cas get gat append incr delete touch noreply k 0 1 5 -1 99 | | | \n \x80".split(
                b" "
            )
        ),
        max_size=30,
    )
)
def test_any_input_gets_the_same_replies_however_it_is_cut(words):
    assert b"internal" not in replies(b" ".join(words).replace(b" | ", b"|"), max_value_size=20)


@pytest.mark.usefixtures("store_dir")
def test_one_keyspace_and_one_history_for_cas(serve):
    server = serve("--name", "app", "--memcached-port", 0, "--compress-over", 100, "--ttl", "1h")
    memcached, redis, long = server.memcached(), server.redis(), "v" * 5000
    assert memcached(f"set k 7 0 5000\r\n{long}\r\nprepend k 0 0 1\r\n<") == "STORED\r\nSTORED"
    redis.pipeline([("COPY", "k", "j"), ("WATCH", "k")])
    assert (redis("GET", "k"), 3000 < redis("TTL", "k") <= 3600) == (b"<" + long.encode(), True)
    assert memcached("get j x j") == f"VALUE j 7 5001\r\n<{long}\r\n" * 2 + "END"
    unique = memcached("gets k").split()[4]
    assert redis.pipeline([["MULTI"], ["EXEC"]])[1] == []
    with SharedCache("app") as cache:
        cache["k"] = cache["k"]
        assert memcached(f"cas k 0 0 1 {unique}\r\n5") == "EXISTS"
        assert memcached(f"cas k 0 0 1 {memcached('gets k').split()[4]}\r\n5") == "STORED"
        assert (memcached("incr k 1"), cache["k"]) == ("6", 6)


def test_dates_and_a_later_flush(serve):
    server = serve("--memcached-port", 0)
    memcached, redis, date = server.memcached(), server.redis(), int(time.time()) + 10**7
    memcached(f"set k 0 {date} 1\r\nv")
    assert redis("EXPIRETIME", "k") == date
    assert memcached("flush_all 1") == "OK"
    eventually(lambda: memcached("get k") == "END")
    assert "STAT curr_items 0\r\n" in memcached("stats")
