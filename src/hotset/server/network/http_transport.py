"""Moves bytes between an asyncio transport and an HTTP session."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import cast

from hotset.http.responses import unavailable
from hotset.http.session import HttpSession
from hotset.server.durability import Durability
from hotset.server.network.tls import OnFailure

_LINGER_SECONDS = 1.0


class HttpTransport(asyncio.Protocol):
    def __init__(
        self,
        accepted: socket.socket,
        session: HttpSession,
        on_close: Callable[["HttpTransport"], None],
        tls: ssl.SSLContext | None,
        on_tls_failure: OnFailure,
        request_timeout: int,
        durability: Durability | None,
    ) -> None:
        self._durability = durability
        self._is_held = False  # a response waits for the log, or for other nodes
        self.session = session
        self._on_close, self._on_tls_failure = on_close, on_tls_failure
        self._transport: asyncio.Transport
        self._is_paused = False  # the client is behind with reading
        self._active_at = monotonic()
        self._lingering_since = 0.0
        self._progress = (0, 0, 0)
        self._watched: tuple[int, float] | None = None  # an unfinished request, and since when
        self._opening = asyncio.create_task(self._open(accepted, tls, request_timeout / 1000))

    async def _open(
        self, accepted: socket.socket, tls: ssl.SSLContext | None, patience: float
    ) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self,
                accepted,
                ssl=tls,
                ssl_handshake_timeout=patience if tls else None,
                ssl_shutdown_timeout=_LINGER_SECONDS if tls else None,
            )
        except (OSError, asyncio.CancelledError) as error:
            if isinstance(error, ssl.SSLError):
                self._on_tls_failure(error)
            if not self._is_open:
                accepted.close()
                self._on_close(self)

    @property
    def _is_open(self) -> bool:
        return hasattr(self, "_transport")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._on_close(self)

    def data_received(self, data: bytes) -> None:
        if self._is_held:
            self._transport.pause_reading()
            self.session.receive(data)
        elif response := self.session.respond_at_once(data):
            self._transport.write(response)
        else:
            self.session.receive(data)
            self._respond()

    def pause_writing(self) -> None:
        self._is_paused = True
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._is_paused = False
        self._transport.resume_reading()
        self._respond()

    def _respond(self) -> None:
        session = self.session
        while session.pending and not (
            self._is_paused or self._is_held or self._transport.is_closing()
        ):
            response = session.respond()
            if not isinstance(response, bytes):
                self._is_held = True
                response.add_done_callback(self._on_forwarded)
            elif self._durability and session.has_written:
                self._is_held = self._durability.hold(partial(self._release, response))
            if isinstance(response, bytes) and not self._is_held:
                self._transport.write(response)
        if session.has_ended and not (session.pending or self._is_held or self._lingering_since):
            self._finish()

    def _on_forwarded(self, task: asyncio.Task[object]) -> None:
        if not task.cancelled():
            task.exception()  # which its route raises, if the client is still there
            self._release(b"", None)

    def _release(self, response: bytes, error: str | None) -> None:
        self._is_held = False
        if not self._transport.is_closing():
            self._transport.write(unavailable(error) if error else response)
            if not self._is_paused:
                self._transport.resume_reading()
            self._respond()

    def eof_received(self) -> bool:
        """A client that has finished sending still gets a response that is held."""
        self.session.has_ended |= self._is_held
        return self._is_held

    def _finish(self) -> None:
        if self.session.has_failed and not self._transport.is_closing():
            # Closing while the client still sends would reset the error away.
            self._lingering_since = monotonic()
            if self._transport.can_write_eof():
                self._transport.write_eof()
        else:
            self._transport.close()

    def close_if_overdue(self, request_timeout: int, idle_timeout: int | None, error: str) -> None:
        """Called often. It keeps the times itself, so that requests need not."""
        if not self._is_open or self._is_held:
            return
        now, timeout = monotonic(), request_timeout / 1000
        unsent = self._transport.get_write_buffer_size()
        if (progress := (self.session.received, self.session.sent, unsent)) != self._progress:
            self._progress, self._active_at = progress, now
        silence = now - self._active_at
        if unsent:
            is_overdue = silence > timeout
        elif self._lingering_since:
            is_overdue = silence > _LINGER_SECONDS or now - self._lingering_since > timeout
        else:
            is_overdue = idle_timeout is not None and silence > idle_timeout / 1000
        if is_overdue:
            self.abort()
        elif unsent or not self.session.is_receiving:
            self._watched = None
        elif not self._watched or self._watched[0] != self.session.commands:
            self._watched = self.session.commands, now
        elif now - self._watched[1] > timeout:
            self.session.fail(408, error)
            self._respond()

    def drain(self) -> None:
        self.session.end_after_this_request()
        if self._is_open:
            self._respond()
        else:
            self._opening.cancel()

    def abort(self) -> None:
        if self._is_open:
            self._transport.abort()
