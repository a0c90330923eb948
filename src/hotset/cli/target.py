"""The server that a tool talks to: its flags, and how to reach it."""

import argparse
import os
import socket
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from hotset.certificates import load_authority, load_identity
from hotset.cli.wire import Error, encode_command, quote, read_line, read_reply
from hotset.commands.arguments import DATABASES
from hotset.engine.named import open_store, store_path
from hotset.engine.store import Store
from hotset.errors import HotsetError
from hotset.server.formats import NUMBER, Format
from hotset.text import escape_controls, read_password

_PORTS = {"redis": 6379, "http": 8080, "line": 9090, "memcached": 11211}
_URL = "redis[s]://[:password@]host[:port][/database]"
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
    add("-u", "--url", help=f"{_URL}, instead of those flags")
    add("-a", "--password", help="default: HOTSET_PASSWORD")
    add("--password-file", metavar="PATH", type=Path, help="default: HOTSET_PASSWORD_FILE")
    add("--tls", action="store_true", help="use TLS, as a rediss:// URL and the next flags do")
    add("--cacert", metavar="PATH", type=Path, help="trust this authority, and not the system's")
    add("--cert", metavar="PATH", type=Path, help="the client's own certificate")
    add("--key", metavar="PATH", type=Path, help="its key, if that is in another file")
    add("--insecure", action="store_true", help="do not check the server's certificate")
    add("-n", "--db", type=int, help="the database, on the Redis protocol")
    add("--protocol", choices=protocols, default="redis", help="default: %(default)s")


def add_store_flags(parser: argparse.ArgumentParser) -> None:
    """For a tool that works on a server or on a named store."""
    add_target_flags(parser, ("redis",))
    parser.add_argument("--name", help="this store in shared memory, instead of a server")


def chosen_database(flags: argparse.Namespace) -> int | None:
    """The one that the URL or --db names, if either does."""
    in_url = urlsplit(flags.url or "").path.strip("/")
    number: int | None = int(in_url) if in_url.isdecimal() else flags.db
    if number is not None and not 0 <= number < DATABASES:
        raise HotsetError(f"the database must be from 0 to {DATABASES - 1}")
    return number


def named_store(
    parser: argparse.ArgumentParser, flags: argparse.Namespace, *, may_create: bool = False
) -> Store | None:
    if not flags.name:
        return None
    if flags.port or flags.unix or flags.url:
        parser.error("give a store's --name or a server's address, not both")
    try:
        if not ((path := store_path(flags.name)).exists() or may_create):
            raise HotsetError(f'there is no store "{flags.name}" at {path}')
        return open_store(flags.name)
    except ValueError as error:
        raise HotsetError(str(error)) from None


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

    @classmethod
    def from_flags(cls, flags: argparse.Namespace) -> Self:
        port = flags.port or _PORTS[flags.protocol]
        target = cls(flags.protocol, flags.host, port, flags.unix, database=flags.db or 0)
        try:
            target.password = _password(flags)
            if flags.url:
                target._take_url(flags.url)
            target.tls = _tls(flags)
        except ValueError as error:
            raise HotsetError(str(error)) from None
        return target

    def _take_url(self, url: str) -> None:
        parts = urlsplit(url)
        database = parts.path.strip("/") or str(self.database)
        if (
            parts.scheme not in ("redis", "rediss")
            or not parts.hostname
            or not database.isdecimal()
        ):
            raise ValueError(f"a server's URL must look like {_URL}")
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
            raise HotsetError(f"cannot connect to {self}: {self.describe(error)}") from None
        connection.settimeout(None)
        return connection

    def _open(self) -> socket.socket:
        if not self.unix:
            connection = socket.create_connection((self.host, self.port), _CONNECT_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return (
                self.tls.wrap_socket(connection, server_hostname=self.host)
                if self.tls
                else connection
            )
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
    reason = (error.reason or "closed").lower().replace("_", " ")
    if "certificate required" in reason:
        return "it requires a client certificate. Give --cert and --key."
    if "unknown ca" in reason:
        return "it does not trust the authority of --cert."
    hint = ". Does this port use TLS?" if "wrong version" in reason or "record" in reason else ""
    return f"TLS failed: {reason}{hint}"


def _tls(flags: argparse.Namespace) -> ssl.SSLContext | None:
    is_in_url = flags.url and urlsplit(flags.url).scheme == "rediss"
    if not (is_in_url or flags.tls or flags.cacert or flags.cert or flags.insecure):
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if flags.insecure:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif flags.cacert:
        load_authority(context, flags.cacert)
    else:
        context.load_default_certs()
    if flags.cert:
        load_identity(context, flags.cert, flags.key)
    return context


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
