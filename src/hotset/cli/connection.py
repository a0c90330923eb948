"""A tool's connection to a server. Nothing is sent twice, and any failure is a HotsetError."""

import select
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, Self

from hotset.cli.target import Target, describe_refusal
from hotset.cli.wire import Error, Reply, encode_command, read_reply
from hotset.errors import HotsetError


class Connection:
    def __init__(self, target: Target, patience_seconds: float | None = 60) -> None:
        self.target = target
        self._socket = target.connect()
        self._socket.settimeout(patience_seconds)
        self._stream = self._socket.makefile("rb")
        self._has_replied = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stream.close()
        self._socket.close()

    @property
    def is_closed(self) -> bool:
        """By either side."""
        if self._stream.closed:
            return True
        hang_ups = select.poll()
        hang_ups.register(self._socket, select.POLLRDHUP)
        return bool(hang_ups.poll(0))

    def exchange(
        self, request: bytes, count: int = 1, read: Callable[[BinaryIO], Reply] = read_reply
    ) -> list[Any]:
        """Send any bytes, and read so many replies."""
        try:
            if request:
                self._socket.sendall(request)
            replies = [read(self._stream) for _ in range(count)]
        except OSError as error:
            self.close()
            cause = self.target.describe(error, has_replied=self._has_replied)
            raise HotsetError(f"lost {self.target}: {cause}") from None
        except KeyboardInterrupt:
            self.close()  # or a late reply would be taken for the next command's
            raise
        self._has_replied = True
        return replies

    def send(self, commands: Sequence[Sequence[bytes]]) -> list[Any]:
        """In a pipeline. Errors are among the replies."""
        return self.exchange(b"".join(map(encode_command, commands)), len(commands))

    def ask(self, *words: bytes) -> Any:
        return self.checked(self.send([words])[0])

    def checked(self, reply: Any) -> Any:
        if isinstance(reply, Error):
            raise HotsetError(f"{self.target} says: {describe_refusal(reply)}")
        return reply
