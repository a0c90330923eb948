"""Answers one connection's requests, by running their routes' commands.

The limits on keys and values, loading, forwarding in a cluster, the slow log and MONITOR are all
dispatch's business, as they are for the other protocols.
"""

from collections.abc import Callable, Coroutine
from time import monotonic_ns
from typing import Any

from hotset.commands.dispatch.caller import Caller, ObjectReply
from hotset.commands.dispatch.client import Client, Parked
from hotset.commands.dispatch.dispatcher import Dispatcher, Observe
from hotset.commands.dispatch.parking import settle
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.refusals import error_reply
from hotset.commands.dispatch.results import CommandError
from hotset.commands.dispatch.table import DIALECTS, HTTP_COMMANDS, every_command
from hotset.commands.stats.meter import Meter
from hotset.commands.stats.status import HttpRoute
from hotset.commands.stats.timings import Timings
from hotset.http.calls import as_http_error
from hotset.http.key_routes import key_in_path, render_value
from hotset.http.request import HttpError, Request
from hotset.http.responses import error_response
from hotset.http.routes import PLAIN_GET, Routes

# A response, or a coroutine that gives it once other nodes have answered.
Answer = bytes | Coroutine[object, object, bytes]
Render = Callable[[Any], bytes]

_DIALECT = DIALECTS.index(HTTP_COMMANDS)


class Responders:
    """What the responders of one event loop share."""

    def __init__(self, dispatcher: Dispatcher, routes: Routes, timings: Timings[HttpRoute]) -> None:
        self._dispatcher, self._routes = dispatcher, routes
        self._route_meter = timings.new_meter()
        self._command_meter = Meter(len(every_command()))  # unread: HTTP reports times by route

    def new(self) -> "Responder":
        peer = Peer(0, "http", "http", -1, "http")
        client = Client(self._dispatcher, peer, self._command_meter, ObjectReply(), _DIALECT)
        return Responder(client, self._routes, self._route_meter, self._dispatcher.observe)


class Responder:
    def __init__(self, client: Client, routes: Routes, meter: Meter, observe: Observe) -> None:
        self._client, self._caller, self._peer = client, Caller(client), client.peer
        self._routes, self._meter, self._observe = routes, meter, observe
        self.errors = 0

    def answer(self, request: Request) -> Answer:
        """For a request that the guard has let in."""
        client, started, timer = self._client, monotonic_ns(), None
        client.authenticated = True
        try:
            route, timer = self._routes.find(request)
            if isinstance(call := route(request), bytes):
                return call
            # With no query, headers or body, any of which may hold a password.
            self._peer.request_line = request.method, request.path
            if call.database != client.db.number:
                client.select(call.database)
            reply = self._caller.call(call.words, started)
            return self._finish(reply, call.render, timer, started)
        except Exception as error:
            return self._fail(error, timer, started)

    def answer_get(self, path: bytes) -> Answer:
        """A shortcut for a GET of a key that follows another, and so is on database 0.

        It reads the store itself if dispatch would have nothing to do but that, which saves a
        sixth of the work.
        """
        client, key, started = self._client, key_in_path(path), monotonic_ns()
        if not client.limits.allows_plain_read(key):
            return self.answer(Request(b"GET", path, {}))
        try:
            response = render_value(client.db.get(key))
        except Exception as error:
            return self._fail(error, PLAIN_GET, started)
        self._meter.record(PLAIN_GET, elapsed := monotonic_ns() - started, False)
        if elapsed >= client.limits.slow_nanoseconds:
            self._peer.request_line = b"GET", path
            self._observe(client, HTTP_COMMANDS[b"get"], [b"GET", key], elapsed)
        return response

    def take_has_written(self) -> bool:
        """Whether a command has written since this was last asked."""
        has_written, self._client.has_written = self._client.has_written, False
        return has_written

    def take_has_strict_reply(self) -> bool:
        """Whether a command's reply must wait for the disk, since this was last asked."""
        is_strict, self._client.has_strict_reply = self._client.has_strict_reply, False
        return is_strict

    def _finish(self, reply: object, render: Render, timer: int | None, started: int) -> Answer:
        if type(reply) is Parked:
            return self._finish_parked(reply, render, timer, started)
        if isinstance(reply, CommandError):
            return self._fail(reply, timer, started)
        response = render(reply)
        if timer is not None:
            self._meter.record(timer, monotonic_ns() - started, False)
        return response

    async def _finish_parked(
        self, parked: Parked, render: Render, timer: int | None, started: int
    ) -> bytes:
        try:
            reply = self._caller.resume(await settle(parked.coroutine))
            response = self._finish(reply, render, timer, started)
            assert isinstance(response, bytes)
            return response
        except Exception as error:
            return self._fail(error, timer, started)

    def _fail(self, error: Exception, timer: int | None, started: int) -> bytes:
        self.errors += 1
        if timer is not None:
            self._meter.record(timer, monotonic_ns() - started, True)
        refusal = error if isinstance(error, HttpError) else as_http_error(error_reply(error))
        return error_response(refusal.status, str(refusal), refusal.headers)
