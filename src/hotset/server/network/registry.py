"""All open connections: which thread has each, how many there are, and which are overdue."""

import asyncio
import itertools
import logging
import socket
import ssl
import threading
from collections.abc import Callable, Container
from concurrent.futures import Future
from functools import partial

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.dispatcher import Dispatcher
from hotset.commands.dispatch.peer import Peer
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.stats.meter import Meter
from hotset.commands.stats.timings import Timings
from hotset.http.session import HttpSession
from hotset.protocols.line import LineSession
from hotset.protocols.memcached import MemcachedSession
from hotset.protocols.resp import RespSession
from hotset.protocols.session import Session
from hotset.server.durability import Durability
from hotset.server.network.budget import Budget
from hotset.server.network.connection import Connection
from hotset.server.network.http_transport import HttpTransport, LogWaiter
from hotset.server.network.reactor import Reactor
from hotset.server.network.sockets import Endpoint, format_address
from hotset.server.network.tls import FailureLog, TlsSession
from hotset.server.network.traffic import Counted, Traffic
from hotset.server.network.trimming import Trimmer, trim_heap
from hotset.server.settings.options import Settings
from hotset.units import format_duration

log = logging.getLogger("hotset.server")

_SESSIONS: dict[str, Callable[[Dispatcher, Peer, Meter], Session]] = {
    "redis": RespSession,
    "line": LineSession,
    "memcached": MemcachedSession,
}
_COMPLAINTS = {  # by the reason for which a connection is overdue
    "room": "has waited too long for room in max-buffers",
    "unread": "has stopped reading its replies",
    "stalled": "has stalled while others wait for room in max-buffers",
}


class Registry:
    def __init__(
        self,
        settings: Settings,
        dispatcher: Dispatcher,
        *,
        timings: Timings[str],
        notifier: ChangeNotifier,
        durability: Durability | None,
        tls: ssl.SSLContext | None,
        new_http_session: Callable[[], HttpSession],
        on_disconnect: Callable[[Client], None],
    ) -> None:
        self._settings, self._dispatcher = settings, dispatcher
        self._new_http_session, self._on_disconnect = new_http_session, on_disconnect
        self._log_waiter = LogWaiter(durability) if durability else None
        self.budget = Budget(settings.buffer_limit)
        self._trimmer = Trimmer()
        self._ids = itertools.count(1)
        loop = asyncio.get_running_loop()
        self.reactors = [
            Reactor(dispatcher.store, notifier, durability, loop, self._on_native_close)
            for _ in range(settings.thread_count)
        ]
        self._next_reactor = itertools.cycle(
            [(reactor, timings.new_meter()) for reactor in self.reactors]
        )
        # Reactor threads remove their own connections.
        self._lock = threading.Lock()
        self._native: dict[Client, tuple[Connection, Reactor]] = {}
        self._http: set[HttpTransport] = set()
        self._past = Traffic()
        self.accepted = self.rejected = 0
        self.tls = tls  # for new connections
        self._tls_failures = FailureLog()

    def __len__(self) -> int:
        return len(self._native) + len(self._http)

    def admit(self, endpoint: Endpoint, accepted: socket.socket) -> bool:
        if len(self) >= self._settings.max_connections:
            self.rejected += 1
            return False
        self.accepted += 1
        try:
            local = accepted.getsockname()
            remote = accepted.getpeername() or local
        except OSError:  # it has already gone
            accepted.close()
            return True
        if endpoint.protocol == "http":
            self._serve_on_loop(accepted, format_address(remote))
        else:
            self._serve_on_reactor(
                endpoint, accepted, format_address(remote), format_address(local)
            )
        return True

    def _serve_on_loop(self, accepted: socket.socket, remote: str) -> None:
        transport = HttpTransport(
            accepted,
            self._new_http_session(),
            self._on_http_close,
            self.tls,
            partial(self._tls_failures.note, remote),
            self._settings.request_timeout,
            self._log_waiter,
            self.budget,
        )
        with self._lock:
            self._http.add(transport)

    def _serve_on_reactor(
        self, endpoint: Endpoint, accepted: socket.socket, remote: str, local: str
    ) -> None:
        peer = Peer(next(self._ids), remote, local, accepted.fileno(), endpoint.protocol)
        reactor, meter = next(self._next_reactor)
        session = _SESSIONS[endpoint.protocol](self._dispatcher, peer, meter)
        tls = None
        if self.tls and endpoint.port:
            tls = TlsSession(self.tls, partial(self._tls_failures.note, remote))
        connection = Connection(accepted, session, tls, self.budget)
        with self._lock:
            self._native[session.client] = connection, reactor
        log.debug("%s client %d connected from %s", endpoint.protocol, peer.id, remote)
        reactor.adopt(connection)

    def clients(self) -> list[Client]:
        with self._lock:
            return list(self._native)

    def disconnect(self, client: Client) -> None:
        if found := self._native.get(client):
            connection, reactor = found
            reactor.drop(connection)

    async def wait_for_running_requests(self) -> None:
        """Return once every request that was being run has finished."""
        for reactor in self.reactors:
            reactor.post((passed := Future[None]()).set_result, None)
            await asyncio.shield(asyncio.wrap_future(passed))

    def traffic(self) -> Traffic:
        with self._lock:
            return self._past.plus(self._open())

    def reset_statistics(self) -> None:
        with self._lock:
            self._past = Traffic().plus(self._open(), -1)
        self.accepted = self.rejected = 0

    def close_overdue(self) -> None:
        request_timeout, idle_timeout = self._settings.request_timeout, self._settings.idle_timeout
        timeout = format_duration(request_timeout)
        errors = {
            "request": f"the request was not finished within {timeout}",
            "room": f"other clients have held all of max-buffers for {timeout}; try again",
        }
        for connection, reactor in self._native_connections():
            reason = connection.overdue(request_timeout, idle_timeout)
            if reason:
                reactor.time_out(connection, request_timeout, idle_timeout, errors)
            if reason in _COMPLAINTS:
                address = connection.session.client.peer.address
                log.warning("closing %s, which %s", address, _COMPLAINTS[reason])
        for transport in list(self._http):
            transport.close_if_overdue(request_timeout, idle_timeout, errors)

    def return_memory(self) -> None:
        """Called often. After a burst of large requests or replies, it trims each thread's heap."""
        if self._trimmer.is_due(self.budget.take_peak()):
            trim_heap()
            for reactor in self.reactors:
                reactor.trim()

    def drain(self, spared: Container[Client] = ()) -> None:
        """Close each connection once its requests are answered."""
        for connection, reactor in self._native_connections():
            if connection.session.client not in spared:
                reactor.drain(connection)
        for transport in list(self._http):
            transport.drain()

    def stop(self) -> None:
        for reactor in self.reactors:
            reactor.stop()
        for transport in list(self._http):
            transport.abort()

    def _native_connections(self) -> list[tuple[Connection, Reactor]]:
        with self._lock:
            return list(self._native.values())

    def _open(self) -> list[Counted]:
        return [*self._native, *(transport.session for transport in self._http)]

    def _on_native_close(self, connection: Connection) -> None:
        client = connection.session.client
        with self._lock:
            del self._native[client]
            self._past = self._past.plus([client])
        self._on_disconnect(client)
        log.debug("client %d disconnected", client.peer.id)

    def _on_http_close(self, transport: HttpTransport) -> None:
        with self._lock:
            self._http.discard(transport)
            self._past = self._past.plus([transport.session])
