"""The server that a tool talks to: its flags, and how to reach it."""

import argparse
import os
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from hotset.cli.wire import Error, encode_command, quote, read_line, read_reply
from hotset.errors import HotsetError
from hotset.server.formats import NUMBER, Format
from hotset.text import escape_controls, read_password

_PORTS = {"redis": 6379, "http": 8080, "line": 9090}
_CONNECT_SECONDS = 10


def flag_type(format: Format) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return format.parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def add_target_flags(parser: argparse.ArgumentParser, protocols: Sequence[str]) -> None:
    add = parser.add_argument
    add("--help", action="help", help="show this and exit")
    add("-h", "--host", default="127.0.0.1", help="default: %(default)s")
    add("-p", "--port", type=flag_type(NUMBER.within(1, 65535)), help="default: the protocol's")
    add("-s", "--unix", metavar="PATH", help="a Unix socket, instead of a host and port")
    add("-u", "--url", help="redis://[:password@]host[:port][/database], instead of those flags")
    add("-a", "--password", help="default: HOTSET_PASSWORD")
    add("--password-file", metavar="PATH", type=Path, help="default: HOTSET_PASSWORD_FILE")
    add("-n", "--db", type=int, default=0, help="the database, on the Redis protocol")
    add("--protocol", choices=protocols, default="redis", help="default: %(default)s")


@dataclass
class Target:
    protocol: str
    host: str
    port: int
    unix: str | None = None
    username: str | None = None
    password: str | None = None
    database: int = 0

    @classmethod
    def from_flags(cls, flags: argparse.Namespace) -> Self:
        port = flags.port or _PORTS[flags.protocol]
        target = cls(flags.protocol, flags.host, port, flags.unix, database=flags.db)
        try:
            target.password = _password(flags)
            if flags.url:
                target._take_url(flags.url)
        except ValueError as error:
            raise HotsetError(str(error)) from None
        return target

    def _take_url(self, url: str) -> None:
        parts = urlsplit(url)
        database = parts.path.strip("/") or str(self.database)
        if parts.scheme != "redis" or not parts.hostname or not database.isdecimal():
            raise ValueError("--url must look like redis://[:password@]host[:port][/database]")
        self.host, self.port = parts.hostname, parts.port or self.port
        self.username = unquote(parts.username or "") or None
        self.password = unquote(parts.password or "") or self.password
        self.database = int(database)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.unix or f"{host}:{self.port}"

    def connect(self) -> socket.socket:
        """A connection that has given the password and chosen the database."""
        connection = None
        try:
            connection = self._open()
            self._greet(connection)
        except (OSError, UnicodeError) as error:
            if connection:
                connection.close()
            cause = getattr(error, "strerror", None) or error
            hint = ". Is hotset serve running?" if isinstance(error, ConnectionRefusedError) else ""
            raise HotsetError(f"cannot connect to {self}: {cause}{hint}") from None
        connection.settimeout(None)
        return connection

    def _open(self) -> socket.socket:
        if not self.unix:
            connection = socket.create_connection((self.host, self.port), _CONNECT_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return connection
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(_CONNECT_SECONDS)
        if error := connection.connect_ex(self.unix):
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
            elif self.protocol == "redis":
                commands = [[b"AUTH", *credentials]] if self.password else []
                commands += [[b"SELECT", b"%d" % self.database]] if self.database else []
                for command in commands:
                    connection.sendall(encode_command(command))
                    if isinstance(reply := read_reply(stream), Error):
                        raise ConnectionError(escape_controls(reply))


def _password(flags: argparse.Namespace) -> str | None:
    for password, path in (
        (flags.password, flags.password_file),
        (os.environ.get("HOTSET_PASSWORD"), os.environ.get("HOTSET_PASSWORD_FILE")),
    ):
        if password:
            return str(password)
        if path:
            return read_password(Path(path))
    return None
