"""Sends a server many commands at once."""

from collections.abc import Sequence
from typing import Any, Self

from hotset.cli.target import Target, describe_refusal
from hotset.cli.wire import Error, encode_command, read_reply
from hotset.errors import HotsetError


class Pipeline:
    def __init__(self, target: Target, patience_seconds: float = 60) -> None:
        self.target = target
        self._socket = target.connect()
        self._socket.settimeout(patience_seconds)
        self._stream = self._socket.makefile("rb")
        self._has_replied = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()
        self._socket.close()

    def send(self, commands: Sequence[Sequence[bytes]]) -> list[Any]:
        """The replies, errors among them."""
        try:
            self._socket.sendall(b"".join(map(encode_command, commands)))
            replies = [read_reply(self._stream) for _ in commands]
        except OSError as error:
            cause = self.target.describe(error, has_replied=self._has_replied)
            raise HotsetError(f"lost {self.target}: {cause}") from None
        self._has_replied = True
        return replies

    def ask(self, *words: bytes) -> Any:
        return self.checked(self.send([words])[0])

    def checked(self, reply: Any) -> Any:
        if isinstance(reply, Error):
            raise HotsetError(f"{self.target} says: {describe_refusal(reply)}")
        return reply
