"""The server that a tool talks to: how to reach it, and what to say when that fails."""

import os
import socket
import ssl
from dataclasses import dataclass, replace
from typing import Self

from hotset.certificates import plain_reason
from hotset.cli.wire import Error, Redirection, encode_command, quote, read_line, read_reply
from hotset.commands.services.peers import Address
from hotset.errors import HotsetError
from hotset.text import escape_controls

_CONNECT_SECONDS = 10


@dataclass
class Target:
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

    def connect(self) -> socket.socket:
        """A connection that has given the password and chosen the database."""
        connection = None
        try:
            connection = self._open_unix(self.unix) if self.unix else self._open_tcp()
            self._greet(connection)
        except (OSError, UnicodeError) as error:
            if connection:
                connection.close()
            raise HotsetError(f"cannot connect to {self}: {self.describe(error)}") from None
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

    def _greet(self, connection: socket.socket) -> None:
        credentials = [os.fsencode(part) for part in (self.username, self.password) if part]
        with connection.makefile("rb") as stream:
            if self.protocol == "line" and self.password:
                connection.sendall(f"AUTH {quote(credentials[-1])}\n".encode())
                if (line := read_line(stream)) != b"OK":
                    raise ConnectionError(escape_controls(line))
            elif self.protocol == "memcached" and self.password:
                block = b"default %b" % credentials[-1]
                connection.sendall(b"set auth 0 0 %d\r\n%b\r\n" % (len(block), block))
                if (line := read_line(stream)) != b"STORED":
                    raise ConnectionError(escape_controls(line))
            elif self.protocol == "redis":
                commands = [[b"AUTH", *credentials]] if self.password else []
                commands += [[b"SELECT", b"%d" % self.database]] if self.database else []
                for command in commands:
                    connection.sendall(encode_command(command))
                    if isinstance(reply := read_reply(stream), Error):
                        raise ConnectionError(escape_controls(reply))

    def describe(self, error: Exception, *, has_replied: bool = False) -> str:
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


def describe_refusal(reply: bytes) -> str:
    text = escape_controls(reply.strip().removeprefix(b"-"))
    return f"{text} Give --password or --password-file." if text.startswith("NOAUTH") else text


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
