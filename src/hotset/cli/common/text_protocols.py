"""The client's side of the line and memcached protocols, as far as the tools need it."""

import os
import socket
from typing import BinaryIO

from hotset.cli.common.target import Target
from hotset.text import escape_controls


def read_line(stream: BinaryIO) -> bytes:
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise ConnectionResetError("the server closed the connection")
    return line.removesuffix(b"\n").removesuffix(b"\r")


def quote(word: bytes) -> str:
    """In double quotes, as the shell and the line protocol read it, and safe for a terminal."""
    text = word.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    return f'"{escape_controls(text)}"'


def log_in(target: Target, connection: socket.socket) -> None:
    """Give the target's password, if it has one. Raise ConnectionError if it is refused."""
    if not target.password:
        return
    password = os.fsencode(target.password)
    if target.protocol == "line":
        request, success = f"AUTH {quote(password)}\n".encode(), b"OK"
    else:
        block = b"default %b" % password
        request, success = b"set auth 0 0 %d\r\n%b\r\n" % (len(block), block), b"STORED"
    connection.sendall(request)
    with connection.makefile("rb") as stream:
        if (reply := read_line(stream)) != success:
            raise ConnectionError(escape_controls(reply))
