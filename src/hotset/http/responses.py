"""Whole responses, as bytes. No client's text ever goes into a header."""

from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from time import time

import msgspec

JSON = b"application/json"
# With nosniff, a browser will not run a stored value as a page or a script.
RAW = b"application/octet-stream"
RETRY_SOON = b"Retry-After: 1\r\n"


@lru_cache(maxsize=32)
def _preamble(status: int, second: int) -> bytes:
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n"
        f"Date: {formatdate(second, usegmt=True)}\r\n"
        "X-Content-Type-Options: nosniff\r\n"
        "Cache-Control: no-cache\r\n"  # any write may outdate it, so a proxy must ask each time
    ).encode()


def response(status: int, body: bytes, content_type: bytes = JSON, headers: bytes = b"") -> bytes:
    return b"%bContent-Type: %b\r\nContent-Length: %d\r\n%b\r\n%b" % (
        _preamble(status, int(time())),
        content_type,
        len(body),
        headers,
        body,
    )


def no_content(headers: bytes = b"", status: int = 204) -> bytes:
    return b"%b%b\r\n" % (_preamble(status, int(time())), headers)


def json_response(document: object) -> bytes:
    return response(200, msgspec.json.encode(document))


def error_response(status: int, cause: str, headers: bytes = b"") -> bytes:
    text = cause.encode(errors="backslashreplace").decode()
    return response(status, msgspec.json.encode({"status": "error", "error": text}), JSON, headers)


def unavailable(obstacle: str) -> bytes:
    """The obstacle begins with Redis's word for it."""
    return error_response(503, obstacle.partition(" ")[2], RETRY_SOON)


def with_header(whole: bytes, header: bytes) -> bytes:
    return whole.replace(b"\r\n", b"\r\n" + header + b"\r\n", 1)


def without_body(whole: bytes) -> bytes:
    return whole[: whole.index(b"\r\n\r\n") + 4]
