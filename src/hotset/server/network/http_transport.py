"""Moves bytes between an asyncio transport and an HTTP session."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import cast

from hotset.http.responder import Answer
from hotset.http.responses import unavailable
from hotset.http.session import HttpSession
from hotset.server.durability import Durability
from hotset.server.held_replies import HeldReplies
from hotset.server.network.budget import SMALL, Account, Budget
from hotset.server.network.tls import OnFailure

Release = Callable[[str | None], None]  # is given any error to send in place of the response

_LINGER_SECONDS = 1.0
_PIECE = 2 * SMALL  # of a long response. TLS copies what it is given, and keeps that memory.


class LogWaiter:
    """Holds the event loop's responses to writes until the append log has them."""

    def __init__(self, durability: Durability) -> None:
        self._loop = asyncio.get_running_loop()
        self._held: HeldReplies[Release] = durability.new_holder(self._release_soon)

    def hold(self, release: Release, is_strict: bool) -> bool:
        """After a write. If the response must wait, return True, and call `release` later."""
        mark = self._held.barrier.mark()
        if not is_strict and self._held.barrier.is_open_to(mark):
            return False
        self._held.add(mark, release, is_strict)
        self._loop.call_soon(self._release)  # so that the requests that are ready share an fsync
        return True

    def _release_soon(self) -> None:
        self._loop.call_soon_threadsafe(self._release)

    def _release(self) -> None:
        for release, error in self._held.release():
            release(error)
        if self._held:
            self._held.barrier.ask()


class HttpTransport(asyncio.Protocol):
    def __init__(
        self,
        accepted: socket.socket,
        session: HttpSession,
        on_close: Callable[["HttpTransport"], None],
        tls: ssl.SSLContext | None,
        on_tls_failure: OnFailure,
        request_timeout: int,
        log: LogWaiter | None,
        budget: Budget,
    ) -> None:
        self._account = Account(budget)
        self._lacks_room = False  # for the response to the first pending request
        self._answered = 0  # requests
        self._rest = memoryview(b"")  # of a long response, which the transport has yet to get
        self._response_bytes = 0  # of that response, until the client has read nearly all of it
        self._log = log
        self._is_held = False  # a response waits for the log, or for other nodes
        self._parked: asyncio.Task[bytes] | None = None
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
        self._transport.set_write_buffer_limits(SMALL)
        loop = asyncio.get_running_loop()
        self._account.on_turn = partial(loop.call_soon_threadsafe, self._go_on)

    def connection_lost(self, error: Exception | None) -> None:
        self._account.close()
        self._rest = memoryview(b"")
        self.session.abandon()
        self._on_close(self)

    def data_received(self, data: bytes) -> None:
        if self._is_held:
            self._transport.pause_reading()
            self.session.receive(data)
            self._settle()
        elif self._account.is_rationed or (answer := self.session.respond_at_once(data)) is None:
            self.session.receive(data)
            self._respond()
        elif type(answer) is bytes and len(answer) <= SMALL:
            self._transport.write(answer)
        else:
            self._send(answer)
            self._settle()

    def pause_writing(self) -> None:
        self._is_paused = True
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._is_paused = False
        self._write_rest()
        self._go_on()

    def _go_on(self) -> None:
        """After a wait for the client, the log, other nodes or the budget."""
        self._lacks_room = self._lacks_room and self._account.is_rationed
        self._respond()
        if not (self._is_paused or self._account.is_waiting or self._transport.is_closing()):
            self._transport.resume_reading()

    def _respond(self) -> None:
        session = self.session
        while session.pending and not (
            self._is_paused or self._is_held or self._lacks_room or self._transport.is_closing()
        ):
            if not self._account.is_rationed:
                self._send(session.respond())
            elif answer := session.respond_within(SMALL):
                self._send(answer)
            else:
                self._lacks_room = True
        self._settle()
        is_busy = session.pending or self._rest or self._is_held
        if session.has_ended and not (is_busy or self._lingering_since):
            self._finish()

    def _settle(self) -> None:
        """Bring its account up to date, and stop reading if it must wait for room."""
        account, body_bytes = self._account, self.session.body_bytes
        if not account.on_turn:  # it has closed
            return
        wants_input = body_bytes >= SMALL and self.session.is_receiving and account.is_rationed
        size = body_bytes + self._response_bytes
        account.update(size, self._lacks_room or wants_input, self._answered)
        if account.is_waiting:
            self._transport.pause_reading()

    def _write(self, response: bytes) -> None:
        if len(response) <= SMALL:
            self._transport.write(response)
        else:
            self._rest, self._response_bytes = memoryview(response), len(response)
            self._write_rest()

    def _write_rest(self) -> None:
        while self._rest and not (self._is_paused or self._transport.is_closing()):
            piece, self._rest = self._rest[:_PIECE], self._rest[_PIECE:]
            self._transport.write(piece)
        if not (self._rest or self._is_paused):
            self._rest, self._response_bytes = memoryview(b""), 0

    def _send(self, answer: Answer) -> None:
        self._answered += 1
        if not isinstance(answer, bytes):
            self._is_held, self._parked = True, asyncio.create_task(answer)
            self._parked.add_done_callback(self._on_parked_done)
        elif self._log and self.session.take_has_written():
            is_strict = self.session.take_has_strict_reply()
            self._is_held = self._log.hold(partial(self._release, answer), is_strict)
            if not self._is_held:
                self._write(answer)
        else:
            self._write(answer)

    def _on_parked_done(self, task: asyncio.Task[bytes]) -> None:
        if not task.cancelled():
            self._release(task.result(), None)

    def _release(self, response: bytes, error: str | None) -> None:
        self._is_held = False
        if not self._transport.is_closing():
            self._write(unavailable(error) if error else response)
            self._go_on()

    def eof_received(self) -> bool:
        """A client that has finished sending still gets a response that is held."""
        is_busy = self._is_held or self._lacks_room or bool(self._rest)
        self.session.has_ended |= is_busy
        return is_busy

    def _finish(self) -> None:
        if self.session.has_failed and not self._transport.is_closing():
            # Closing while the client still sends would reset the error away.
            self._lingering_since = monotonic()
            if self._transport.can_write_eof():
                self._transport.write_eof()
        else:
            self._transport.close()

    def close_if_overdue(
        self, request_timeout: int, idle_timeout: int | None, errors: dict[str, str]
    ) -> None:
        """Called often. It keeps the times itself, so that requests need not."""
        if not self._is_open or self._is_held:
            return
        if self._account.is_waiting:  # which is not the client's fault
            self._active_at, self._watched = monotonic(), None
            if self._account.has_waited_too_long(request_timeout):
                self._refuse(errors["room"])
            return
        now, timeout = monotonic(), request_timeout / 1000
        unsent = self._transport.get_write_buffer_size() + len(self._rest)
        if (progress := (self.session.received, self.session.sent, unsent)) != self._progress:
            self._progress, self._active_at = progress, now
        silence = now - self._active_at
        if unsent:
            is_overdue = silence > timeout
        elif self._lingering_since:
            is_overdue = silence > _LINGER_SECONDS or now - self._lingering_since > timeout
        else:
            is_overdue = idle_timeout is not None and silence > idle_timeout / 1000
        if self._response_bytes or self.session.body_bytes >= SMALL:
            is_overdue |= self._account.is_in_the_way(int(silence * 1000), request_timeout)
        if is_overdue:
            self.abort()
        elif unsent or not self.session.is_receiving:
            self._watched = None
        elif not self._watched or self._watched[0] != self.session.commands:
            self._watched = self.session.commands, now
        elif now - self._watched[1] > timeout:
            self.session.fail(408, errors["request"])
            self._respond()

    def _refuse(self, error: str) -> None:
        """Answer the request that waits for room with an error, and drop those after it."""
        self.session.abandon()
        self.session.fail(503, error)
        self._lacks_room = False
        self._go_on()

    def drain(self) -> None:
        self.session.end_after_this_request()
        if self._is_open:
            self._respond()
        else:
            self._opening.cancel()

    def abort(self) -> None:
        if self._is_open:
            self._transport.abort()
