"""The shell's connection to one server. Nothing is sent twice, and failures are HotsetErrors."""

import select
import socket
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from hotset.cli.cli.resp import Error, Reply, encode_command, read_reply
from hotset.cli.common import text_protocols
from hotset.cli.common.target import Target
from hotset.text import escape_controls


class Connection:
    """It has no timeout, since a command may block or listen until the user interrupts it."""

    def __init__(self, target: Target) -> None:
        self._target = target
        log_in = _log_in if target.protocol == "redis" else text_protocols.log_in
        self._socket = target.connect(log_in)
        self._stream = self._socket.makefile("rb")
        self._has_replied = False

    def close(self) -> None:
        self._stream.close()
        self._socket.close()

    @property
    def is_closed(self) -> bool:
        """Whether either side has closed it."""
        if self._stream.closed:
            return True
        hang_ups = select.poll()
        hang_ups.register(self._socket, select.POLLRDHUP)
        return bool(hang_ups.poll(0))

    def exchange(
        self, request: bytes, count: int = 1, read: Callable[[BinaryIO], Reply] = read_reply
    ) -> list[Any]:
        """Send bytes as they are, and read `count` replies."""
        try:
            if request:
                self._socket.sendall(request)
            replies = [read(self._stream) for _ in range(count)]
        except OSError as error:
            self.close()
            raise self._target.lost(error, has_replied=self._has_replied) from None
        except KeyboardInterrupt:
            self.close()  # or a late reply would be taken for the next command's
            raise
        self._has_replied = True
        return replies

    def send(self, commands: Sequence[Sequence[bytes]]) -> list[Any]:
        """Send commands together, and return their replies. An error reply is not raised."""
        return self.exchange(b"".join(map(encode_command, commands)), len(commands))


def _log_in(target: Target, connection: socket.socket) -> None:
    with connection.makefile("rb") as stream:
        for command in target.login_commands():
            connection.sendall(encode_command(command))
            if isinstance(reply := read_reply(stream), Error):
                raise ConnectionError(escape_controls(reply))
