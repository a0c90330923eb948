"""The client's side of RESP. Unlike a client library, it keeps each reply's exact type."""

import re
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple, TypeAlias

from hotset.text import escape_controls

MOST_REDIRECTIONS = 5  # of one command, so that nodes that disagree cannot pass it round for ever
_REDIRECTION = re.compile(rb"(MOVED|ASK) \d+ \[?([\w.:%-]*)\]?:(\d{1,5})")


class Status(bytes):
    """A simple string, as opposed to data."""


class Error(bytes):
    """An error reply, without its dash."""


Reply: TypeAlias = "bytes | int | list[Reply] | None"


class Redirection(NamedTuple):
    """Where a cluster's node says that a key is."""

    host: str  # empty if it is that node's own
    port: int
    needs_asking: bool  # the command must follow ASKING


def redirection_in(reply: Reply) -> Redirection | None:
    if isinstance(reply, Error) and (found := _REDIRECTION.fullmatch(reply)):
        return Redirection(found[2].decode(), int(found[3]), needs_asking=found[1] == b"ASK")
    return None


def encode_command(words: Sequence[bytes]) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


def read_line(stream: BinaryIO) -> bytes:
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise ConnectionResetError("the server closed the connection")
    return line.removesuffix(b"\n").removesuffix(b"\r")


def read_reply(stream: BinaryIO) -> Reply:
    """A map comes as a flat list, as it does in RESP2."""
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


def quote(word: bytes) -> str:
    """In double quotes, as the shell and the line protocol read it, and safe for a terminal."""
    text = word.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    return f'"{escape_controls(text)}"'
