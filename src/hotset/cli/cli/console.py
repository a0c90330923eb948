"""A conversation with a server: one command at a time, with each reply printed.

It moves to whichever node of a cluster it is sent to, and connects again if a connection was
closed between two commands. Within a transaction it does neither, since the rest of the
transaction would then run as plain commands.
"""

import os
from typing import BinaryIO

from hotset.cli.cli.connection import Connection
from hotset.cli.cli.display import print_reply
from hotset.cli.cli.resp import Error, Reply
from hotset.cli.common.error_replies import MOST_REDIRECTIONS, redirection_in
from hotset.cli.common.target import Target
from hotset.cli.common.text_protocols import quote, read_line
from hotset.errors import HotsetError
from hotset.protocols.words import split

_LISTENING = (b"monitor", b"subscribe", b"psubscribe", b"ssubscribe")
_REPLYING_IN_PROSE = ([b"info"], [b"client", b"list"], [b"client", b"info"])


class Console:
    def __init__(self, target: Target, *, raw: bool) -> None:
        self.target = target
        self._raw = raw
        self._connections: dict[str, Connection] = {}  # by address
        self._is_queuing = self._is_watching = False
        self._move_to(target)

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()

    def run_line(self, line: bytes) -> bool:
        """Run a command as it was typed, and return whether it succeeded."""
        if self.target.protocol == "line":
            (reply,) = self._connection().exchange(line + b"\n", read=_read_line_reply)
            if line.lower().startswith(b"auth ") and reply == b"OK":
                self.target.password = os.fsdecode(split(line)[-1])
            return self._show(reply, is_text=True)
        try:
            words = split(line)
        except ValueError as error:
            return self._show(Error(f"ERR {error}".encode()))
        return self.run(words)

    def run(self, words: list[bytes]) -> bool:
        """Run a command that is already split into words, and return whether it succeeded."""
        if self.target.protocol == "line":
            return self.run_line(" ".join(map(quote, words)).encode())
        name, connection = [word.lower() for word in words[:2]], self._connection()
        try:
            (reply,) = connection.send([words])
        except HotsetError:
            if name[0] == b"shutdown":  # which succeeds without a reply
                return True
            raise
        for _ in range(0 if self._is_in_transaction else MOST_REDIRECTIONS):
            if not (isinstance(reply, Error) and (elsewhere := redirection_in(reply))):
                break
            connection = self._move_to(self.target.redirected(elsewhere))
            *_, reply = connection.send([[b"ASKING"], words] if elsewhere.needs_asking else [words])
        while name[0] in _LISTENING and not isinstance(reply, Error):  # until Ctrl-C
            self._show(reply)
            (reply,) = connection.exchange(b"")
        self._note_state(words, reply)
        is_text = name[:1] in _REPLYING_IN_PROSE or name in _REPLYING_IN_PROSE
        return self._show(reply, is_text=is_text)

    @property
    def _is_in_transaction(self) -> bool:
        return self._is_queuing or self._is_watching

    def _connection(self) -> Connection:
        if self._is_in_transaction and self._connections[str(self.target)].is_closed:
            self._is_queuing = self._is_watching = False
            raise HotsetError(f"lost {self.target}, so the transaction has ended. Begin it again.")
        return self._move_to(self.target)

    def _move_to(self, target: Target) -> Connection:
        connection = self._connections.get(str(target))
        if not connection or connection.is_closed:
            if connection:
                connection.close()
            connection = self._connections[str(target)] = Connection(target)
        self.target = target
        return connection

    def _note_state(self, words: list[bytes], reply: Reply) -> None:
        """Remember the login that a new connection must repeat, and any open transaction."""
        match words[0].lower(), reply:
            case b"auth", b"OK":
                self.target.username = os.fsdecode(words[1]) if len(words) > 2 else None
                self.target.password = os.fsdecode(words[-1])
            case b"select", b"OK":
                self.target.database = int(words[1])
            case b"multi", b"OK":
                self._is_queuing = True
            case b"watch", b"OK":
                self._is_watching = True
            case b"unwatch", b"OK":
                self._is_watching = False
            case b"exec" | b"discard", _ if self._is_queuing:
                self._is_queuing = self._is_watching = False
            case b"reset", b"RESET":
                self.target.database = 0
                self._is_queuing = self._is_watching = False

    def _show(self, reply: Reply, *, is_text: bool = False) -> bool:
        print_reply(reply, raw=self._raw, is_text=is_text)
        return not isinstance(reply, Error)


def _read_line_reply(stream: BinaryIO) -> bytes:
    line = read_line(stream)
    return Error(line) if line.startswith(b"ERR") else line
