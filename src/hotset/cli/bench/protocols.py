"""What the benchmark does differently on each protocol: logging in, and its two requests."""

import base64
import os
import socket

from hotset.cli.bench.traffic import KEY_DIGITS
from hotset.cli.common import client, text_protocols
from hotset.cli.common.target import Target

_KEY = b"bench:" + KEY_DIGITS
_LOGINS = {
    "redis": client.log_in,
    "line": text_protocols.log_in,
    "memcached": text_protocols.log_in,
    "http": lambda target, connection: None,  # each request carries the password
}


def connect(target: Target) -> socket.socket:
    """A socket that has logged in, and is ready for requests."""
    return target.connect(_LOGINS[target.protocol])


def request_templates(target: Target, value: bytes) -> tuple[bytes, bytes]:
    """A read and a write, each with KEY_DIGITS where its key's number goes."""
    if target.protocol == "redis":
        return client.encode_command(b"GET", _KEY), client.encode_command(b"SET", _KEY, value)
    if target.protocol == "memcached":
        return b"get %b\r\n" % _KEY, b"set %b 0 0 %d\r\n%b\r\n" % (_KEY, len(value), value)
    if target.protocol == "line":
        return b"GET %b\n" % _KEY, b"SET %b %b\n" % (_KEY, value)
    head = b"/v1/cache/%b HTTP/1.1\r\nHost: %b\r\n" % (_KEY, os.fsencode(str(target)))
    if target.password:
        credentials = base64.b64encode(b":" + os.fsencode(target.password))
        head += b"Authorization: Basic %b\r\n" % credentials
    return b"GET %b\r\n" % head, b"PUT %bContent-Length: %d\r\n\r\n%b" % (head, len(value), value)
