"""A conversation with a server: one command at a time, with each reply printed."""

import sys
from collections.abc import Iterator

from hotset.cli.target import Target
from hotset.cli.wire import (
    Error,
    Reply,
    Status,
    encode_command,
    quote,
    read_line,
    read_reply,
)
from hotset.errors import HotsetError
from hotset.protocols.words import split
from hotset.text import escape_controls

# These reply with text for people.
_LISTENING = (b"monitor", b"subscribe", b"psubscribe", b"ssubscribe")
_TEXT_COMMANDS = ([b"info"], [b"client", b"list"], [b"client", b"info"])


class Console:
    def __init__(self, target: Target, *, raw: bool) -> None:
        self.target = target
        self._raw = raw
        self._has_replied = False
        self._connect()

    def _connect(self) -> None:
        self._socket = self.target.connect()
        self._stream = self._socket.makefile("rb")

    def close(self) -> None:
        """The next command, if there is one, connects again."""
        self._stream.close()
        self._socket.close()

    def run_line(self, line: bytes) -> bool:
        """Run a command as it was typed, and return whether it succeeded."""
        if self.target.protocol == "line":
            return self._show(self._exchange(line + b"\n"), is_text=True)
        try:
            words = split(line)
        except ValueError as error:
            return self._show(Error(f"ERR {error}".encode()))
        return self.run(words)

    def run(self, words: list[bytes]) -> bool:
        if self.target.protocol == "line":
            return self.run_line(" ".join(map(quote, words)).encode())
        name = [word.lower() for word in words[:2]]
        try:
            reply = self._exchange(encode_command(words))
        except HotsetError:
            if name[0] != b"shutdown":
                raise
            return True
        while name[0] in _LISTENING and not isinstance(reply, Error):  # until Ctrl-C
            self._show(reply)
            reply = self._exchange(b"")
        if name[0] == b"select" and reply == b"OK":
            self.target.database = int(words[1])
        elif name[0] == b"reset":
            self.target.database = 0
        return self._show(reply, is_text=name[:1] in _TEXT_COMMANDS or name in _TEXT_COMMANDS)

    def _exchange(self, request: bytes) -> Reply:
        if self._stream.closed:
            self._connect()
        try:
            if request:
                self._socket.sendall(request)
            reply = self._read()
        except OSError as error:
            self.close()
            cause = self.target.describe(error, has_replied=self._has_replied)
            raise HotsetError(f"lost {self.target}: {cause}") from None
        except KeyboardInterrupt:
            self.close()  # or the late reply would be taken for the next command's
            raise
        self._has_replied = True
        return reply

    def _read(self) -> Reply:
        if self.target.protocol == "redis":
            return read_reply(self._stream)
        line = read_line(self._stream)
        return Error(line) if line.startswith(b"ERR") else line

    def _show(self, reply: Reply, *, is_text: bool = False) -> bool:
        if self._raw:
            sys.stdout.buffer.write(b"".join(line + b"\n" for line in _raw_lines(reply)))
        elif is_text and isinstance(reply, bytes):
            print(escape_controls(reply.replace(b"\r\n", b"\n").rstrip(), keep="\n"))
        else:
            print("\n".join(_lines(reply)))
        sys.stdout.flush()
        return not isinstance(reply, Error)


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
