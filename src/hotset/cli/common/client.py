"""The tools' connection over the Redis protocol. redis-py encodes commands and parses replies.

The socket is opened by `Target`, so TLS, Unix sockets and their errors are the same in every tool.
redis-py is only lent that socket. It cannot open another, so it never sends a command twice.
"""

import socket
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import redis
from redis.connection import DefaultParser

from hotset.cli.common.error_replies import describe_refusal
from hotset.cli.common.target import Target
from hotset.errors import HotsetError
from hotset.text import escape_controls

Commands = Sequence[Sequence[bytes]]


class Client:
    """One connection to a server. Any failure closes it, and raises HotsetError."""

    def __init__(self, target: Target, timeout: float = 60) -> None:
        self.target = target
        self._socket = target.connect(log_in)
        self._socket.settimeout(timeout)
        self._connection = _Connection(self._socket)
        self._has_replied = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def pipeline(self, commands: Commands) -> list[Any]:
        """Send commands together, and return their replies. An error reply is not raised."""
        try:
            replies = self._connection.exchange(commands)
        except OSError as error:
            self._socket.close()
            raise self.target.lost(error, has_replied=self._has_replied) from None
        self._has_replied = True
        return replies

    def call(self, *words: bytes) -> Any:
        """Send one command, and return its reply. An error reply is raised."""
        return self.checked(self.pipeline([words])[0])

    def checked(self, reply: Any) -> Any:
        """Return a reply, or raise it if it is an error."""
        if isinstance(reply, redis.ResponseError):
            raise HotsetError(f"{self.target} says: {describe_refusal(error_in(reply))}")
        return reply


def error_in(reply: object) -> bytes:
    """The text of an error reply, with its code. It is empty for any other reply."""
    return str(reply).encode() if isinstance(reply, redis.ResponseError) else b""


def encode_command(*words: bytes) -> bytes:
    return b"".join(redis.Connection().pack_command(*words))  # type: ignore[no-untyped-call]


def log_in(target: Target, connection: socket.socket) -> None:
    """Give the password and choose the database. Raise ConnectionError if either is refused."""
    for command in target.login_commands():
        (reply,) = _Connection(connection).exchange([command])
        if error := error_in(reply):
            raise ConnectionError(escape_controls(error))


class _Parser(DefaultParser):  # type: ignore[valid-type, misc]
    # Otherwise redis-py cuts the code off an error, and takes some errors for a lost connection.
    EXCEPTION_CLASSES: ClassVar[dict[str, Any]] = {}


class _Connection(redis.Connection):
    """redis-py's connection, on an open socket that belongs to the caller."""

    def __init__(self, opened: socket.socket) -> None:
        self._opened = opened
        super().__init__(  # type: ignore[no-untyped-call]
            protocol=2,
            parser_class=_Parser,
            socket_timeout=opened.gettimeout(),
            # In place of redis-py's handshake, which would send CLIENT SETINFO.
            redis_connect_func=lambda connection: connection._parser.on_connect(connection),
        )

    def _connect(self) -> socket.socket:
        return self._opened

    def disconnect(self, *_: object, **__: object) -> None:
        """Leave the socket open, for its owner to close."""

    def exchange(self, commands: Commands) -> list[Any]:
        """Return the commands' replies. Raise the OSError that lies behind any failure."""
        try:
            if request := b"".join(self.pack_commands(commands)):  # type: ignore[no-untyped-call]
                self.send_packed_command([request])  # type: ignore[no-untyped-call]
            return [self._read_reply() for _ in commands]
        except redis.InvalidResponse:
            problem = "the server does not speak the Redis protocol on this port"
            raise ConnectionError(problem) from None
        except redis.TimeoutError:
            raise TimeoutError("timed out") from None
        except redis.RedisError as error:
            raise _socket_error_behind(error) from None

    def _read_reply(self) -> Any:
        try:
            return self.read_response()
        except redis.ResponseError as error:
            return error


def _socket_error_behind(error: BaseException | None) -> OSError:
    while isinstance(error, redis.RedisError):
        error = error.__context__
    if isinstance(error, OSError):
        return error
    return ConnectionResetError("the server closed the connection")
