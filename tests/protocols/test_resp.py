import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset.protocols.resp import RespSession
from tests.support.clients import encode
from tests.support.sessions import converse, however_fed, new_session

PING, PONG = encode("PING"), b"+PONG\r\n"


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (encode("SET", "k", b"a\r\n\0b") + encode("get", "k"), b"+OK\r\n$5\r\na\r\n\0b\r\n"),
        (encode("SET", "", "") + encode("GET", ""), b"+OK\r\n$0\r\n\r\n"),
        (encode("MGET", "a", "b"), b"*2\r\n$-1\r\n$-1\r\n"),
        (
            encode("DECRBY", "n", 2**63 - 1) + encode("DECR", "n"),
            b":-%d\r\n:-%d\r\n" % (2**63 - 1, 2**63),
        ),
        (b"*0\r\n*-1\r\n\r\n\n  \r\n", b""),
        (b"set k v\nGET  k \r\n", b"+OK\r\n$1\r\nv\r\n"),
        (b'ECHO "a \\"b\\"\\x41\\n"\r\n', b'$7\r\na "b"A\n\r\n'),
        (b"ECHO 'it\\'s \\n'\r\n", b"$7\r\nit's \\n\r\n"),
        (b'MSET "" "" a"b c"d ""\r\nEXISTS "" "ab cd"\r\n', b"+OK\r\n:2\r\n"),
        (b"SET a 1\r\nKEYS *\r\nSET b 2\r\n", b"+OK\r\n*1\r\n$1\r\na\r\n+OK\r\n"),
        (b"SET k 0\r\nSELECT 1\r\nGET k\r\n", b"+OK\r\n+OK\r\n$-1\r\n"),
        (encode("INCR", "n") * 40, b"".join(b":%d\r\n" % n for n in range(1, 41))),
        (encode("GET"), b"-ERR wrong number of arguments for 'get' command\r\n"),
        (
            encode("X\r\n+OK", "\x1b[2J"),
            b"-ERR unknown command 'X  +OK', with args beginning with: ' [2J' \r\n",
        ),
        (encode("EXPIRE", "k", 1, "a\r\nb"), b"-ERR Unsupported option a  b\r\n"),
    ],
)
def test_requests_get_their_replies(request_, reply):
    assert however_fed(RespSession, request_ + PING + b"*1\r\n$4\r\nPI") == (reply + PONG, False)


def test_resp3_has_its_own_null_map_and_text():
    session = new_session(RespSession)
    assert session.feed(b"HELLO 3\r\n").startswith(b"%7\r\n")
    assert session.feed(b"GET k\r\n") == b"_\r\n"
    assert b"\r\ntxt:id=1 " in session.feed(b"CLIENT INFO\r\n")
    assert session.feed(b"RESET\r\nGET k\r\n") == b"+RESET\r\n$-1\r\n"


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*1\n", "invalid multibulk length"),
        (b"*" + b"9" * 30, "invalid multibulk length"),
        (b"*101\r\n", "the number of arguments is over max-arguments (100)"),
        (b"a " * 101 + b"\n", "the number of arguments is over max-arguments (100)"),
        (b"*1\r\n+PING\r\n", "expected '$', got '+'"),
        (b"*1\r\n\r\n", "expected '$', got ' '"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$04\r\n", "invalid bulk length"),
        (b"*1\r\n$4\rxPING\r\n", "invalid bulk length"),
        (b"*1\r\n$4\r\nPINGxx", "invalid CRLF in request"),
        (b"*1\r\n$70001\r\n", "the value is over max-value-size (70000)"),
        (b"*2\r\n$20000\r\n" + b"v" * 20000 + b"\r\n$20000\r\n", "over max-request-size (30000)"),
        (b'GET "k\r\n', "unbalanced quotes in request"),
        (b"x" * 301, "the line is over max-line-size (300)"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_malformed_request_ends_the_session_after_earlier_replies(request_, cause):
    limits = {"max_arguments": 100, "max_value_size": 70_000, "max_line_size": 300}
    replies, closed = however_fed(
        RespSession, PING + request_ + PING, max_request_size=30_000, **limits
    )
    assert closed
    assert replies.startswith(PONG + b"-ERR Protocol error: ")
    assert replies.endswith(cause.encode() + b"\r\n")


def test_a_key_or_value_over_its_limit_is_refused_and_the_session_goes_on():
    session = new_session(RespSession, max_key_size=4, max_value_size=6)
    assert session.feed(b"SET 1234 123456\r\n") == b"+OK\r\n"
    for request in b"GET 12345", b"MSET a b 12345 c", b"RENAME 1234 12345":
        assert (
            session.feed(request + b"\r\n")
            == b"-ERR the key is longer than max-key-size (4 bytes)\r\n"
        )
    assert b"longer than max-value-size (6 bytes)" in session.feed(b"SET 1234 1234567\r\n")
    assert b"exceeds maximum allowed size" in session.feed(b"APPEND 1234 7\r\n")
    assert session.feed(b"GET 1234\r\n") == b"$6\r\n123456\r\n"


@pytest.mark.parametrize(
    "head",
    [b"POST / HTTP/1.1\r\n", b"GET /x HTTP/1.0\r\n", b"OPTIONS * HTTP/1.1\r\n", b"host: x\r\n"],
)
def test_an_http_request_is_dropped_without_a_word(head):
    assert however_fed(RespSession, head + b"\r\nSET k v\r\n") == (b"", True)


def test_a_stranger_cannot_send_much():
    replies, closed = however_fed(RespSession, b"*2\r\n$4\r\nAUTH\r\n$20000\r\n", password="pw")
    assert (replies, closed) == (b"-ERR Protocol error: unauthenticated bulk length\r\n", True)


def test_a_large_request_may_follow_the_password_in_one_write():
    requests = encode("AUTH", "pw") + encode("SET", "k", "v" * 20_000)
    assert however_fed(RespSession, requests, password="pw") == (b"+OK\r\n+OK\r\n", False)


def test_requests_wait_while_replies_are_unread():
    session = new_session(RespSession, max_unread=10_000)
    session.feed(encode("SET", "k", "v" * 4000))
    reply = b"$4000\r\n" + b"v" * 4000 + b"\r\n"
    assert session.feed(encode("GET", "k") * 7 + b"*1\r\n") == reply * 3
    assert session.feed(b"") == reply * 3
    assert session.feed(b"$4\r\nPING\r\n") == reply + PONG
    assert session.feed(encode("MGET", *"kkkk")).startswith(b"-ERR the reply would pass max-unread")


FRAGMENTS = [
    *b"* $ 0 1 2 3 -1 \r\n \n \r \" ' \\ \\x4 GET SET KEYS k".split(b" "),
    b" ",
    PING,
    encode("SET", "k", "v"),
    encode("KEYS", "*"),
    b"*2\r\n$3\r\nGET\r\n",
    b"$1\r\nk\r\n",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=3), max_size=30))
def test_any_input_gives_the_same_replies_however_it_is_cut(pieces):
    replies, _ = however_fed(RespSession, b"".join(pieces))
    assert converse(new_session(RespSession), pieces) == replies
