"""The flags that the tools share, and the server or the named store that they name."""

import argparse
import os
import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from hotset.certificates import client_context
from hotset.cli.common.target import Target
from hotset.commands.dispatch.arguments import DATABASES
from hotset.engine.named.files import store_path
from hotset.engine.named.opening import open_store
from hotset.engine.named.store import NamedStore
from hotset.errors import HotsetError
from hotset.server.settings.formats import NUMBER, Format
from hotset.text import read_password

_PORTS = {"redis": 6379, "http": 8080, "line": 9090, "memcached": 11211}
_URL = "redis[s]://[:password@]host[:port][/database]"


def flag_type(format: Format) -> Callable[[str], Any]:
    """A setting's format as argparse's `type`, so that its error message is shown."""

    def parse(text: str) -> Any:
        try:
            return format.parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def add_target_flags(parser: argparse.ArgumentParser, protocols: Sequence[str]) -> None:
    """Add the flags of a tool that talks to a server on one of these protocols."""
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
    """Add the flags of a tool that works on a server or on a named store."""
    add_target_flags(parser, ("redis",))
    parser.add_argument("--name", help="this store in shared memory, instead of a server")


def chosen_database(flags: argparse.Namespace) -> int | None:
    """The database that the URL or --db names, if either does."""
    in_url = urlsplit(flags.url or "").path.strip("/")
    number: int | None = int(in_url) if in_url.isdecimal() else flags.db
    if number is not None and not 0 <= number < DATABASES:
        raise HotsetError(f"the database must be from 0 to {DATABASES - 1}")
    return number


def named_store(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> NamedStore | None:
    """Open the store that --name gives. Return None if the flags choose a server."""
    check_store_flags(parser, flags)
    return open_named_store(flags.name) if flags.name else None


def check_store_flags(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> None:
    if flags.name and (flags.port or flags.unix or flags.url):
        parser.error("give a store's --name or a server's address, not both")


def open_named_store(name: str, *, may_create: bool = False) -> NamedStore:
    try:
        if not ((path := store_path(name)).exists() or may_create):
            raise HotsetError(f'there is no store "{name}" at {path}')
        return open_store(name, upgrades=False)  # which its own application may not be ready for
    except ValueError as error:
        raise HotsetError(str(error)) from None


def chosen_target(flags: argparse.Namespace) -> Target:
    """The server that the flags and the environment describe."""
    port = flags.port or _PORTS[flags.protocol]
    target = Target(flags.protocol, flags.host, port, flags.unix, database=flags.db or 0)
    try:
        target.password = _password(flags)
        if flags.url:
            _apply_url(target, flags.url)
        target.tls = _tls(flags)
    except ValueError as error:
        raise HotsetError(str(error)) from None
    return target


def _apply_url(target: Target, url: str) -> None:
    parts = urlsplit(url)
    database = parts.path.strip("/") or str(target.database)
    if not (parts.scheme in ("redis", "rediss") and parts.hostname and database.isdecimal()):
        raise ValueError(f"a server's URL must look like {_URL}")
    target.host, target.port = parts.hostname, parts.port or target.port
    target.username = unquote(parts.username or "") or None
    target.password = unquote(parts.password or "") or target.password
    target.database = int(database)


def _tls(flags: argparse.Namespace) -> ssl.SSLContext | None:
    is_in_url = flags.url and urlsplit(flags.url).scheme == "rediss"
    if not (is_in_url or flags.tls or flags.cacert or flags.cert or flags.insecure):
        return None
    context = client_context(None if flags.insecure else flags.cacert, flags.cert, flags.key)
    if flags.insecure:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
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
