"""The shell's own encoder and parser of RESP.

A client library gives the same `bytes` for the status `+OK` and for a value that reads "OK". The
shell prints them differently, so this parser keeps each reply's exact type.
"""

from collections.abc import Sequence
from typing import BinaryIO, TypeAlias

from hotset.cli.common.text_protocols import read_line


class Status(bytes):
    """A simple string, as opposed to data."""


class Error(bytes):
    """An error reply, without its dash."""


Reply: TypeAlias = "bytes | int | list[Reply] | None"


def encode_command(words: Sequence[bytes]) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


def read_reply(stream: BinaryIO) -> Reply:
    """Read one reply. A RESP3 map becomes a flat list of keys and values, as in RESP2."""
    line = read_line(stream)
    kind, text = line[:1], line[1:]
    if kind in (b"+", b",", b"#", b"("):
        return Status(text)
    if kind == b"-":
        return Error(text)
    if kind == b"_" or line in (b"$-1", b"*-1"):
        return None
    if kind not in b":$=*~>%" or not text.removeprefix(b"-").isdigit():
        raise ConnectionError("the server does not speak the Redis protocol on this port")
    if kind == b":":
        return int(text)
    if kind in b"$=":
        data = stream.read(int(text))
        read_line(stream)
        return data[len(b"txt:") :] if kind == b"=" else data
    return [read_reply(stream) for _ in range(int(text) * (2 if kind == b"%" else 1))]
