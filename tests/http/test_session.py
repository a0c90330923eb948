import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset.commands.http.preconditions import tag_of
from hotset.server.settings.options import Settings
from tests.support.sessions import Parts, bytewise

GET = b"GET /v1/cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n"
PUT = b"PUT /v1/cache/k HTTP/1.1\r\nHost: localhost\r\n"


def converse(pieces, **settings):
    """The statuses, the last body, and whether the connection ends."""
    session = Parts(Settings(**settings)).http_session()
    responses = []
    for piece in pieces:
        if response := session.respond_at_once(piece):
            responses.append(response)
            continue
        session.receive(piece)
        while session.pending:
            responses.append(session.respond())
    last_body = responses[-1].partition(b"\r\n\r\n")[2] if responses else None
    return [int(response[9:12]) for response in responses], last_body, session.has_ended


def however_fed(data, **settings):
    outcome = converse([data], **settings)
    assert converse(bytewise(data), **settings) == outcome
    return outcome


@pytest.mark.parametrize(
    ("put", "statuses"),
    [
        (PUT + b"Content-Length: 5\r\n\r\nhello", [204]),
        (
            PUT + b"transfer-encoding: Chunked\r\n\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\nA: b\r\n\r\n",
            [204],
        ),
        (PUT + b"Expect: 100-continue\r\nContent-Length: 5\r\n\r\nhello", [100, 204]),
        (PUT + b"Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: 5\r\n\r\nhello", [204]),
        (
            b"PUT /v1/cache/k HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 5\r\n\r\nhello",
            [204],
        ),
        (b"PUT http://localhost/v1/cache/k HTTP/1.1\r\nContent-Length: 5\r\n\r\nhello\r\n", [204]),
    ],
)
def test_a_body_can_come_in_any_way(put, statuses):
    assert however_fed(put + GET + b"GET /unfini") == ([*statuses, 200], b"hello", False)


@pytest.mark.parametrize(
    "following",
    [
        GET,
        GET + GET,
        GET[:-2],
        GET.replace(b"/k", b"/%6b"),
        GET.replace(b"/k", b"/k?ttl=1"),
        GET.replace(b"/k", b"/k k"),
        GET.replace(b"/k", b"/"),
        GET.replace(b"/k", b"/" + b"k" * 20),
        GET.replace(b"/k", b"/" + b"k" * 300),
        GET.replace(b"GET", b"HEAD"),
        GET.replace(b"localhost", b"site.example"),
    ],
)
def test_repeated_headers_change_no_outcome(following):
    pieces = [PUT + b"Content-Length: 1\r\n\r\nv", GET, following, GET]
    limits = {"max_key_size": 10, "max_header_size": 256}
    assert converse(pieces, **limits) == converse(bytewise(b"".join(pieces)), **limits)


def test_a_body_that_looks_like_a_repeated_request_is_a_body():
    put = PUT + b"Content-Length: %d\r\n\r\n" % len(GET)
    assert converse([GET, put, GET, GET]) == ([404, 204, 200], GET, False)


def test_continue_comes_before_the_body():
    assert converse([PUT + b"Expect: 100-continue\r\nContent-Length: 5\r\n\r\n"]) == (
        [100],
        b"",
        False,
    )


@pytest.mark.parametrize("head", [b"HTTP/1.0\r\n", b"HTTP/1.1\r\nConnection: close\r\n"])
def test_nothing_runs_after_a_last_request(head):
    assert however_fed(b"GET /health %b\r\n%b" % (head, GET)) == ([200], b'{"status":"ok"}', True)


@pytest.mark.parametrize(
    ("request_", "status", "cause"),
    [
        (b"SET k v\r\n", 400, "not valid HTTP"),
        (b"\x16\x03\x01\x02\x00", 400, "not valid HTTP"),
        (PUT + b"Content-Length: -1\r\n\r\n", 400, "not valid HTTP"),
        (PUT + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400, "not valid HTTP"),
        (PUT + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400, "not valid HTTP"),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", 400, "not valid HTTP"),
        (PUT + b"Transfer-Encoding: gzip, chunked\r\n\r\n", 501, "Transfer-Encoding"),
        (PUT + b"Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\nx", 415, "Content-Encoding"),
        (PUT + b"Expect: 100-continue\r\nContent-Length: 101\r\n\r\n", 413, "max-body-size"),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n" + b"1\r\nx\r\n" * 101, 413, "max-body-size"),
        (PUT + b"X: " + b"x" * 300 + b"\r\n\r\n", 431, "max-header-size"),
        (PUT + b"X: x\r\n" * 100 + b"\r\n", 431, "max-header-size"),
        (b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", 405, "CONNECT"),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_a_malformed_request_ends_the_connection_after_earlier_responses(request_, status, cause):
    statuses, body, ended = however_fed(
        GET + request_ + GET, max_body_size=100, max_header_size=256
    )
    assert (statuses, ended) == ([404, status], True)
    assert re.fullmatch(rf'{{"status":"error","error":".*{cause}.*"}}', body.decode())


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (b"GET /", 414),
        (PUT + b"X: ", 431),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n0\r\nX: ", 431),
    ],
)
def test_a_head_that_never_ends_is_cut_off(start, status):
    assert converse([start, *[b"x" * 1000] * 70])[::2] == ([status], True)


FRAGMENTS = [GET, PUT, b"\r\n", b"0\r\n", b"1\r\nx", b"Content-Length: 3\r\n", b"Upgrade: x\r\n"]
FRAGMENTS += [
    b"Transfer-Encoding: chunked\r\n",
    b"Connection: upgrade\r\n",
    b"Expect: 100-continue\r\n",
]


@given(st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=2), max_size=15))
def test_any_input_gives_the_same_statuses_however_it_is_cut(pieces):
    statuses, _, ended = converse(pieces)
    assert converse(bytewise(b"".join(pieces)))[::2] == (statuses, ended)
    assert 500 not in statuses


EMPTY = b"Content-Length: 0\r\n\r\n"
CHUNKS = b"\r\n1\r\nv\r\n0\r\n\r\n"


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (PUT + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nvv", 400),
        (PUT + b"Content-Length: 1, 2\r\n\r\nvv", 400),
        (PUT + b"Content-Length: +1\r\n\r\nv", 400),
        (PUT + b"Content-Length: 0x1\r\n\r\nv", 400),
        (PUT + b"Content-Length:\r\n\r\n", 400),
        (PUT + b"Content-Length : 1\r\n\r\nv", 400),
        (PUT + b"A: b\r\n Content-Length: 1\r\n\r\nv", 400),
        (PUT + b"A: b\nContent-Length: 1\r\n\r\nv", 400),
        (PUT + b"A: b\rContent-Length: 1\r\n\r\nv", 400),
        (PUT + b"A: \0\r\n\r\n", 400),
        (PUT + b"Host: localhost\r\n\r\n", 400),
        (PUT + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n" + CHUNKS, 400),
        (PUT + b"Transfer-Encoding: chunked\r\nContent-Length: 1\r\n" + CHUNKS, 400),
        (PUT + b"Transfer-Encoding: chunked, gzip\r\n" + CHUNKS, 400),
        (PUT + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n" + CHUNKS, 400),
        (PUT + b"Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n" + CHUNKS, 501),
        (PUT + b"Transfer-Encoding: identity\r\n\r\n", 501),
        (PUT + b"Transfer-Encoding:\r\n\r\n", 400),
        (PUT + b"Content-Encoding: gzip\r\nContent-Encoding: identity\r\n" + EMPTY, 415),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n1\nv\r\n0\r\n\r\n", 400),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n1;a\nb\r\nv\r\n0\r\n\r\n", 400),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n1\r\nvv\r\n0\r\n\r\n", 400),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\n" + b"f" * 17 + CHUNKS, 400),
        (PUT.replace(b"1.1", b"1.0") + b"Transfer-Encoding: chunked\r\n" + CHUNKS, 400),
        (PUT.replace(b"1.1", b"2.0") + b"\r\n", 505),
    ],
)  # fmt: skip
def test_request_whose_end_is_in_doubt_ends_the_connection(request_, status):
    statuses, _, has_ended = however_fed(request_ + GET)
    assert (statuses, has_ended) == ([status], True)


def test_every_line_of_a_condition_counts():
    create = PUT + b'If-None-Match: "a"\r\nIf-None-Match: "b"\r\nContent-Length: 0\r\n\r\n'
    tag = tag_of(b"", 0)
    again = create.replace(b'"a"', tag)
    assert however_fed(create + again)[0] == [204, 412]
