"""Accepts connections, and turns away those that there is no room for."""

import asyncio
import errno
import logging
import resource
import socket
from collections.abc import Callable
from contextlib import suppress

from hotset.http.responses import error_response
from hotset.server.network.sockets import Endpoint

log = logging.getLogger("hotset.server")

_TOO_MANY = "max number of clients reached"
_REFUSALS = {
    "redis": lambda: f"-ERR {_TOO_MANY}\r\n".encode(),
    "line": lambda: f"ERR {_TOO_MANY}\n".encode(),
    "memcached": lambda: f"SERVER_ERROR {_TOO_MANY}\r\n".encode(),
    "http": lambda: error_response(503, _TOO_MANY, b"Connection: close\r\n"),
}
_EXHAUSTED = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
_ACCEPTS_PER_TURN = 64
_RETRY_SECONDS = 0.1
_OWN_DESCRIPTORS = 32
_DESCRIPTORS_PER_THREAD = 3


def connections_allowed(wanted: int, threads: int) -> int:
    """Raise the limit on open files as far as is needed or permitted, and say what fits."""
    reserved = _OWN_DESCRIPTORS + _DESCRIPTORS_PER_THREAD * threads
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft < wanted + reserved:
        soft = min(wanted + reserved, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    return max(min(wanted, soft - reserved), 1)


class Acceptor:
    def __init__(
        self, endpoint: Endpoint, admit: Callable[[Endpoint, socket.socket], bool]
    ) -> None:
        """`admit` takes the socket over, or returns False if there are too many."""
        self._endpoint = endpoint
        self._admit = admit
        self._loop = asyncio.get_running_loop()
        self._retry: asyncio.TimerHandle | None = None
        self._is_exhausted = False
        endpoint.socket.setblocking(False)
        self._listen()

    def close(self, *, keeps_socket: bool = False) -> None:
        if self._retry:
            self._retry.cancel()
        self._loop.remove_reader(self._endpoint.socket.fileno())
        if not keeps_socket:
            self._endpoint.socket.close()

    def _listen(self) -> None:
        self._loop.add_reader(self._endpoint.socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                connection, _ = self._endpoint.socket.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self._back_off(error)
                return
            self._is_exhausted = False
            connection.setblocking(False)
            if not self._admit(self._endpoint, connection):
                with connection, suppress(OSError):
                    connection.send(_REFUSALS[self._endpoint.protocol]())
                    connection.recv(65536)  # unread input would reset the error away

    def _back_off(self, error: OSError) -> None:
        """The socket stays readable, so trying again at once would spin."""
        if not self._is_exhausted:
            log.warning("new connections must wait: %s", error.strerror)
        self._is_exhausted = True
        self._loop.remove_reader(self._endpoint.socket.fileno())
        self._retry = self._loop.call_later(_RETRY_SECONDS, self._listen)
