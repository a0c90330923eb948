"""One connection on which an event loop's tasks have any number of requests in flight.

redis-py connects and logs in, and the channel then drives the socket itself. Requests that are
made in one turn of the loop go out in one write, and replies are matched to them by their order.

A channel belongs to a loop only while it has requests. In between, it leaves no reader, timer or
task there. So a loop can be closed at any time, and another can use the channel next.

A channel that is tracking also brings invalidations, and keeps the two rules of a `link`.

Matching by order is correct only if no byte is lost or handled twice. So any exception in the
middle of a step, even a signal handler's, closes the channel for good and fails its requests. A
request that is cancelled after it was sent keeps its place, and its reply is dropped.

The timeout is for the server's silence, not for a request's time in the queue. So neither a long
queue nor a busy loop makes a healthy server look unavailable.
"""

import asyncio
import ssl
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import redis

from hotset.caches.loading.interruptions import signal_safe
from hotset.caches.remote.network import link
from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.pool import FAILURES, reraise_interruption_behind
from hotset.caches.remote.network.resp import Incomplete, Push, pack, parse

_CHUNK_SIZE = 128 * 1024
_CHUNKS_PER_STEP = 16  # so that a large value does not hold up the loop
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


@dataclass(slots=True)
class _Request:
    data: bytes
    count: int
    outcome: asyncio.Future[list[Any] | Exception]
    replies: list[Any] = field(default_factory=list)
    sent_at: float = 0
    end: int = 0  # how many bytes the channel will have written when all of this one is out


class Channel:
    """`connection` is redis-py's, and is open. `on_invalidation` is None unless it is tracking."""

    def __init__(
        self, connection: Any, on_invalidation: Callable[[list[bytes] | None], None] | None
    ) -> None:
        self.has_failed = False  # it takes no more requests, and its near entries are void
        self.fresh_until = self._trusted_until = 0.0
        self._connection, self._on_invalidation = connection, on_invalidation
        self._socket, self._timeout = connection._sock, connection.socket_timeout
        self._socket.setblocking(False)
        self._descriptor: int = self._socket.fileno()
        self._lock = signal_safe(threading.RLock())
        self._loop: asyncio.AbstractEventLoop | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._unsent, self._unanswered = deque[_Request](), deque[_Request]()
        self._output, self._input = bytearray(), bytearray()
        self._written, self._progress_at = 0, 0.0

    def request(
        self, commands: Sequence[Words], loop: asyncio.AbstractEventLoop
    ) -> asyncio.Future[list[Any] | Exception] | None:
        """Give the replies or the connection's failure. None if this loop cannot use it now."""
        with self._lock:
            if self._loop is None:
                self._step(self._receive)  # which finds out if the server has closed it
            elif self._loop is not loop:
                if self._loop.is_closed():
                    self.retire()
                return None
            if self.has_failed:
                return None
            request = _Request(b"".join(map(pack, commands)), len(commands), loop.create_future())
            self._step(self._enqueue, request, loop)
            return request.outcome

    def poll(self, *, may_wait: bool) -> bool:
        """Apply any invalidations, and return whether the channel's near entries may be used."""
        if (now := monotonic()) > self._trusted_until:
            return False
        with self._lock:
            if self._loop not in (None, asyncio._get_running_loop()):
                return False
            if not self._step(self._receive) or self.has_failed:
                return False
            self.fresh_until = min(now + link.POLL_SECONDS, self._trusted_until)
            return True

    def retire(self) -> None:
        """Close as soon as the requests in flight are answered. Any thread may call it."""
        with self._lock:
            self._distrust()
            if self._loop is None or self._loop.is_closed():
                self._loop = None
                self._connection.disconnect()

    # Steps, any of which closes the channel if it raises

    def _step(self, function: Callable[..., bool | None], *arguments: object) -> bool | None:
        with self._lock:
            if self.has_failed and self._loop is None:
                return None
            try:
                result = function(*arguments)
                if not (self._unsent or self._unanswered):
                    self._leave_loop()
                return result
            except BaseException as error:
                self._fail(error)
                if not isinstance(error, FAILURES):
                    raise
                reraise_interruption_behind(error)
                return None

    def _enqueue(self, request: _Request, loop: asyncio.AbstractEventLoop) -> None:
        self._unsent.append(request)
        if self._loop is None:
            self._loop = loop
            loop.add_reader(self._descriptor, self._step, self._receive)
            self._timer = loop.call_later(self._timeout, self._step, self._check_progress)
        if len(self._unsent) == 1:
            loop.call_soon(self._step, self._flush, loop)

    def _flush(self, loop: asyncio.AbstractEventLoop) -> None:
        """A request that has been cancelled by now is not sent."""
        if loop is not self._loop:
            return
        now, was_blocked = monotonic(), bool(self._output)
        if not self._unanswered:
            self._progress_at = now
        for request in self._unsent:
            if not request.outcome.cancelled():
                self._output += request.data
                request.data, request.sent_at = b"", now
                request.end = self._written + len(self._output)
                self._unanswered.append(request)
        self._unsent.clear()
        if not was_blocked and not self._write():
            loop.add_writer(self._descriptor, self._step, self._resume_writing, loop)

    def _resume_writing(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._write():
            loop.remove_writer(self._descriptor)

    def _write(self) -> bool:
        """Return whether all is written."""
        for _ in range(_CHUNKS_PER_STEP):
            if not self._output:
                break
            try:
                size = self._socket.send(self._output[:_CHUNK_SIZE])
            except _WOULD_BLOCK:
                break
            # Later requests fit in the kernel's buffer even if the server is dead.
            if self._unanswered and self._written < self._unanswered[0].end:
                self._progress_at = monotonic()
            self._written += size
            del self._output[:size]
        return not self._output

    def _receive(self) -> bool:
        """Return whether all that has arrived is handled, with no part of a message left."""
        for _ in range(_CHUNKS_PER_STEP):
            try:
                data = self._socket.recv(_CHUNK_SIZE)
            except _WOULD_BLOCK:
                return not self._input
            if not data:
                raise redis.ConnectionError("Connection closed by server.")
            self._progress_at = monotonic()
            self._input += data
            self._handle_messages()
        return False

    def _handle_messages(self) -> None:
        position = 0
        try:
            while True:
                message, position = parse(self._input, position)
                if not isinstance(message, Push):
                    self._on_reply(message)
                elif self._on_invalidation and message[0] == b"invalidate":
                    self._on_invalidation(message[1])
        except Incomplete:
            del self._input[:position]

    def _on_reply(self, reply: object) -> None:
        if not self._unanswered:
            raise redis.InvalidResponse(f"Protocol error: {reply!r:.100} answers no command")
        request = self._unanswered[0]
        request.replies.append(reply)
        if len(request.replies) == request.count:
            if not request.outcome.done():
                request.outcome.set_result(request.replies)
            self._unanswered.popleft()
            if not self.has_failed:
                self._trusted_until = request.sent_at + link.TRUST_SECONDS

    def _check_progress(self) -> None:
        """It looks at the socket first, since a busy loop may not have done so in time."""
        assert self._loop
        self._flush(self._loop)
        if self._output:
            self._resume_writing(self._loop)
        self._receive()
        seconds = self._progress_at + self._timeout - monotonic()
        if seconds <= 0 and self._unanswered:
            raise redis.TimeoutError("Timeout reading from the server")
        self._timer = self._loop.call_later(seconds, self._step, self._check_progress)

    # Ending

    def _fail(self, error: BaseException) -> None:
        """The requests get an error of their own, since this one may be a signal handler's."""
        try:
            self._distrust()
        finally:
            cause = error if isinstance(error, FAILURES) else "its connection was interrupted"
            for request in (*self._unanswered, *self._unsent):
                if not request.outcome.done():
                    request.outcome.set_result(redis.ConnectionError(str(cause)))
            self._unanswered.clear()
            self._unsent.clear()
            self._leave_loop()

    def _distrust(self) -> None:
        had_failed = self.has_failed
        self.has_failed, self.fresh_until, self._trusted_until = True, 0.0, 0.0
        if self._on_invalidation and not had_failed:
            self._on_invalidation(None)

    def _leave_loop(self) -> None:
        if self._output:  # the server refused a long command before it had read all of it
            self._distrust()
        if self._loop:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            if self._timer:
                self._timer.cancel()
            self._loop = self._timer = None
        if self.has_failed:
            self._connection.disconnect()
