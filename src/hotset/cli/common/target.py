"""The server that a tool talks to: how to reach it, and what to say when that fails."""

import os
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from hotset.certificates import plain_reason
from hotset.cli.common.error_replies import Redirection
from hotset.commands.services.peers import Address
from hotset.errors import HotsetError

_CONNECT_SECONDS = 10


@dataclass
class Target:
    """A server, as the flags describe it. `unix` takes the place of `host` and `port`."""

    protocol: str
    host: str
    port: int
    unix: str | None = None
    username: str | None = None
    password: str | None = None
    database: int = 0
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return self.unix or str(Address(self.host, self.port))

    def redirected(self, to: Redirection) -> Self:
        """Another node of its cluster, with the same password and TLS."""
        return replace(self, host=to.host or self.host, port=to.port, unix=None)

    def connect(self, log_in: Callable[[Self, socket.socket], None]) -> socket.socket:
        """Open a blocking socket, and call `log_in` on it, which raises OSError if it fails."""
        connection = None
        try:
            connection = self._open_unix(self.unix) if self.unix else self._open_tcp()
            log_in(self, connection)
        except (OSError, UnicodeError) as error:
            if connection:
                connection.close()
            raise HotsetError(f"cannot connect to {self}: {self._describe(error)}") from None
        connection.settimeout(None)
        return connection

    def _open_tcp(self) -> socket.socket:
        connection = socket.create_connection((self.host, self.port), _CONNECT_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.tls:
            return self.tls.wrap_socket(connection, server_hostname=self.host)
        return connection

    def _open_unix(self, path: str) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(_CONNECT_SECONDS)
        if error := connection.connect_ex(path):
            connection.close()
            raise OSError(error, os.strerror(error))
        return connection

    def login_commands(self) -> list[list[bytes]]:
        """The commands that give the password and choose the database, on the Redis protocol."""
        commands = []
        if self.password:
            credentials = (os.fsencode(part) for part in (self.username, self.password) if part)
            commands.append([b"AUTH", *credentials])
        if self.database:
            commands.append([b"SELECT", b"%d" % self.database])
        return commands

    def lost(self, error: OSError, *, has_replied: bool) -> HotsetError:
        """The error to raise when a connection fails after it was opened."""
        return HotsetError(f"lost {self}: {self._describe(error, has_replied=has_replied)}")

    def _describe(self, error: Exception, *, has_replied: bool = False) -> str:
        """Why a connection failed, and what may help."""
        cause = str(getattr(error, "strerror", None) or error)
        match error:
            case ssl.SSLError():
                return _describe_tls(error)
            case ConnectionRefusedError():
                return f"{cause}. Is the server running?"
            case ConnectionResetError() | BrokenPipeError() if not (has_replied or self.unix):
                need = "a client certificate (--cert)" if self.tls else "TLS (--tls or rediss://)"
                return f"{cause}. Does it need {need}?"
        return cause


def _describe_tls(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message.rstrip(".")
        hint = "Give --host a name in it" if "mismatch" in cause else "--cacert names its authority"
        return f"its certificate fails: {cause}. {hint}."
    reason = plain_reason(error) or "closed"
    if "certificate required" in reason:
        return "it requires a client certificate. Give --cert and --key."
    if "unknown ca" in reason:
        return "it does not trust the authority of --cert."
    hint = ". Does this port use TLS?" if "wrong version" in reason or "record" in reason else ""
    return f"TLS failed: {reason}{hint}"
