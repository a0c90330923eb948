"""Opens the listening sockets."""

import errno
import ipaddress
import logging
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Literal

from hotset.commands.services.peers import Address
from hotset.server.settings.options import Settings, SettingsError

log = logging.getLogger("hotset.server")

Protocol = Literal["redis", "http", "line", "memcached"]

_PORT_SETTINGS: dict[Protocol, str] = {
    "redis": "port",
    "http": "http_port",
    "line": "line_port",
    "memcached": "memcached_port",
}
_BACKLOG = 4096


@dataclass(frozen=True)
class Endpoint:
    protocol: Protocol
    socket: socket.socket
    host: str  # or a Unix socket's path
    port: int | None

    def __str__(self) -> str:
        return self.host if self.port is None else format_address((self.host, self.port))

    @property
    def is_local(self) -> bool:
        return self.port is None or ipaddress.ip_address(self.host).is_loopback


def format_address(address: tuple[str, int] | str) -> str:
    if isinstance(address, str):
        return f"{address}:0"
    return str(Address(*address[:2]))


def open_endpoints(settings: Settings, cleanup: ExitStack) -> list[Endpoint]:
    """Listen as the settings say, and put the ports that were really got into them."""
    _check_ports_differ(settings)
    family, host = _resolve(settings)
    endpoints = {}
    # Named ports go first, so that a default never takes one of them.
    for protocol, setting in sorted(
        _PORT_SETTINGS.items(), key=lambda s: s[1] not in settings.given
    ):
        listener = _listen_tcp(settings, setting, family, host)
        setattr(settings, setting, listener.getsockname()[1] if listener else None)
        if listener:
            cleanup.enter_context(listener)
            endpoints[protocol] = Endpoint(protocol, listener, host, getattr(settings, setting))
    opened = [endpoints[protocol] for protocol in _PORT_SETTINGS if protocol in endpoints]
    if settings.unix:
        opened.append(
            Endpoint("redis", _listen_unix(settings.unix, cleanup), str(settings.unix), None)
        )
    if not opened:
        raise SettingsError("every port is off or taken, so there is nothing to serve")
    return opened


def _check_ports_differ(settings: Settings) -> None:
    named = [setting for setting in _PORT_SETTINGS.values() if setting in settings.given]
    for one, other in combinations(named, 2):
        if (port := getattr(settings, one)) and port == getattr(settings, other):
            raise SettingsError(
                f"{_flag(one)} and {_flag(other)} are both {port}. "
                "Give each protocol a port of its own, or set one to off."
            )


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _resolve(settings: Settings) -> tuple[socket.AddressFamily, str]:
    try:
        found = socket.getaddrinfo(settings.host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise SettingsError(f"--host: cannot resolve {settings.host!r}: {error}") from None
    family, _, _, _, address = min(found)  # IPv4 if there is a choice
    host = str(address[0])
    if not (
        ipaddress.ip_address(host).is_loopback
        or settings.password
        or settings.no_auth
        or settings.tls_ca
    ):
        raise SettingsError(
            f"--host {settings.host} lets other machines read and change the cache. "
            "Add --password or --password-file, or --no-auth if the network is trusted."
        )
    return family, host


def _listen_tcp(
    settings: Settings, setting: str, family: socket.AddressFamily, host: str
) -> socket.socket | None:
    port, flag = getattr(settings, setting), _flag(setting)
    if port is None:
        return None
    try:
        listener = socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise SettingsError(f"cannot listen for {flag}: {error.strerror}") from None
        if setting in settings.given:
            raise SettingsError(
                f"port {port} is already in use. Choose another with {flag}, or 0 for any."
            ) from None
        log.warning(
            "port %d is in use, so its protocol is off. Choose another with %s.", port, flag
        )
        return None
    # Accepted sockets inherit these.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 300)
    if ipaddress.ip_address(host).is_loopback:
        # Loopback has no congestion, so the cheapest algorithm is the best.
        with suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    return listener


def _listen_unix(path: Path, cleanup: ExitStack) -> socket.socket:
    listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    try:
        if path.is_socket() and _is_abandoned(path):
            path.unlink()
        elif path.exists() and not path.is_socket():
            raise SettingsError(f"--unix: {path} exists, and is not a socket")
        listener.bind(str(path))
    except OSError as error:
        raise SettingsError(f"--unix: cannot listen on {path}: {error.strerror or error}") from None
    cleanup.callback(path.unlink, missing_ok=True)
    listener.listen(_BACKLOG)
    return listener


def _is_abandoned(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == errno.ECONNREFUSED
