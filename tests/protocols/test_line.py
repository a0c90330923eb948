import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset.protocols.line import LineSession
from tests.support.sessions import converse, however_fed, new_session


@pytest.mark.parametrize(
    ("requests", "replies"),
    [
        ("SET k v\nget k\r\nGeT other", "OK\nVALUE v\nNIL"),
        ("SET k v\nDEL k\nDEL k", "OK\nOK\nNIL"),
        ("EXISTS k\nSET k v\nEXISTS k", "VALUE 0\nOK\nVALUE 1"),
        ("INCR n\nINCR n\nGET n", "VALUE 1\nVALUE 2\nVALUE 2"),
        ("SET k v\nINCR k", "OK\nERR value is not an integer or out of range"),
        ('SET a 1\nSET b "NIL"\nMGET a x b', 'OK\nOK\nVALUES 1 NIL "NIL"'),
        ("KEYS a*\nSET ab 1\nSET b 2\nKEYS a*\nDEL b", "VALUES\nOK\nOK\nVALUES ab\nOK"),
        ('SET "a key" "a value"\nGET "a key"\nKEYS *', 'OK\nVALUE "a value"\nVALUES "a key"'),
        ('SET k ""\nGET k', 'OK\nVALUE ""'),
        ('SET k {"a":1}\nGET k', 'OK\nVALUE "{\\"a\\":1}"'),
        ("SET k it's\\é\nGET k", "OK\nVALUE it's\\é"),
        (
            'SET k "\\n\\r\\t\\x00\\x1b\\xc2\\x9b"\nGET k',
            'OK\nVALUE "\\n\\r\\t\\x00\\x1b\\xc2\\x9b"',
        ),
        ("\n  \r\nSET k HTTP/1.1", "OK"),
        ("GET", "ERR usage: GET key"),
        ('SET k "v', "ERR Protocol error: unbalanced quotes in request"),
        ('SET k "v"x', "ERR Protocol error: unbalanced quotes in request"),
    ],
)
def test_requests_get_their_replies(requests, replies):
    outcome = however_fed(LineSession, f"{requests}\nPING\nSET unfini".encode())
    assert outcome == (f"{replies}\nPONG\n".encode(), False)


@pytest.mark.parametrize(
    "bad", ["SET k new soon", "SET k new 0", "SET k a b c", "FLUSHALL", "SET k"]
)
def test_a_bad_request_keeps_the_old_value(bad):
    replies, _ = however_fed(LineSession, f"SET k old\n{bad}\nGET k\n".encode())
    stored, error, value = replies.splitlines()
    assert (stored, error[:4], value) == (b"OK", b"ERR ", b"VALUE old")


def test_a_ttl_is_in_milliseconds():
    session = new_session(LineSession)
    session.feed(b"SET k v 1500\n")
    assert session.client.db.describe(b"k").ttl == 1500


def test_stats_are_named_figures():
    replies, _ = however_fed(LineSession, b"SET k v\nGET k\nGET k\nGET x\nSTATS\n")
    assert replies.splitlines()[-1].startswith(
        b"STATS keys=1 bytes=20 hits=2 misses=1 evictions=0 expired=0 "
    )


def test_the_password_comes_first():
    replies, _ = however_fed(LineSession, b"GET k\nAUTH no\nAUTH pw\nGET k\n", password="pw")
    assert [line[:10] for line in replies.splitlines()] == [
        b"ERR NOAUTH",
        b"ERR WRONGP",
        b"OK",
        b"NIL",
    ]


def test_a_line_over_the_limit_ends_the_session():
    replies, closed = however_fed(LineSession, b"SET k " + b"v" * 100, max_line_size=64)
    assert (replies, closed) == (b"ERR Protocol error: the line is over max-line-size (64)\n", True)


def test_an_http_request_is_dropped_without_a_word():
    assert however_fed(LineSession, b"POST / HTTP/1.1\r\n\r\nSET k v\r\n") == (b"", True)


@given(st.binary() | st.text(' "\\\nNILx0').map(str.encode))
def test_a_value_as_replied_can_be_sent_back(value):
    session = new_session(LineSession)
    session.client.db.set(b"k", value)
    word = session.feed(b"GET k\n").removeprefix(b"VALUE ").removesuffix(b"\n")
    assert min(word) >= 0x20
    assert session.feed(b"SET copy %b\n" % word) == b"OK\n"
    assert session.client.db.get(b"copy")[0] == value


FRAGMENTS = [b" ", *b'\n \r\n " "" \\ \\x GET SET MGET KEYS DEL k 5 *'.split(b" ")]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=2), max_size=40))
def test_each_line_gets_one_line_however_the_input_is_cut(pieces):
    data = b"".join(pieces)
    replies, _ = however_fed(LineSession, data)
    assert converse(new_session(LineSession), pieces) == replies
    assert replies.count(b"\n") == sum(
        bool(line.strip(b" \t\r")) for line in data.split(b"\n")[:-1]
    )
