"""The part of the Redis protocol that a channel needs: its commands, their replies, and pushes.

redis-py's parsers read from a socket or a stream of their own, and hiredis is not on every system.
"""

from typing import Any

import redis

from hotset.caches.remote.network.dialects import Words


class Push(list[Any]):
    """A message that is no command's reply."""


class Incomplete(Exception):
    """The rest of the message has yet to arrive."""


def pack(words: Words) -> bytes:
    encoded = [each if isinstance(each, bytes) else str(each).encode() for each in words]
    return b"".join([b"*%d\r\n" % len(words), *(b"$%d\r\n%b\r\n" % (len(w), w) for w in encoded)])


def parse(data: bytearray, start: int) -> tuple[Any, int]:
    """The message at `start`, and where it ends. An error reply is returned as a ResponseError."""
    if (line_end := data.find(b"\r\n", start)) < 0:
        raise Incomplete
    kind, line, end = chr(data[start]), bytes(data[start + 1 : line_end]), line_end + 2
    if kind == "_" or (kind in "$*" and line == b"-1"):
        return None, end
    if kind == "+":
        return line, end
    if kind == "-":
        return redis.ResponseError(line.decode(errors="replace").removeprefix("ERR ")), end
    if kind not in ":$*>" or not line.removeprefix(b"-").isdigit():
        raise redis.InvalidResponse(f"Protocol error: a reply begins with {kind!r}")
    number = int(line)
    if kind == ":":
        return number, end
    if kind == "$":
        if len(data) < end + number + 2:
            raise Incomplete
        return bytes(data[end : end + number]), end + number + 2
    members = Push() if kind == ">" else []
    for _ in range(number):
        member, end = parse(data, end)
        members.append(member)
    return members, end
