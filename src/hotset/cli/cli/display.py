"""Prints replies: byte for byte for programs, or typed, numbered and escaped for people."""

import sys
from collections.abc import Iterator

from hotset.cli.cli.resp import Error, Reply, Status
from hotset.cli.common.text_protocols import quote
from hotset.text import escape_controls


def print_reply(reply: Reply, *, raw: bool, is_text: bool = False) -> None:
    """`is_text` says that a string is prose, such as INFO's, which needs no quotes."""
    if raw:
        sys.stdout.buffer.write(b"".join(line + b"\n" for line in _raw_lines(reply)))
    elif is_text and isinstance(reply, bytes):
        print(escape_controls(reply.replace(b"\r\n", b"\n").rstrip(), keep="\n"))
    else:
        print("\n".join(_lines(reply)))
    sys.stdout.flush()


def _raw_lines(reply: Reply) -> Iterator[bytes]:
    if isinstance(reply, list):
        for member in reply:
            yield from _raw_lines(member)
    else:
        yield b"%d" % reply if isinstance(reply, int) else reply or b""


def _lines(reply: Reply) -> list[str]:
    match reply:
        case None:
            return ["(nil)"]
        case int():
            return [f"(integer) {reply}"]
        case Error():
            return [f"(error) {escape_controls(reply)}"]
        case Status():
            return [escape_controls(reply)]
        case bytes():
            return [quote(reply)]
    width = len(str(len(reply)))
    return [
        (" " * (width + 2) if row else f"{number:>{width}}) ") + line
        for number, member in enumerate(reply, 1)
        for row, line in enumerate(_lines(member))
    ] or ["(empty array)"]
