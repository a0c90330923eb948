"""One HTTP/1.1 connection: bytes in, responses out, in order.

Requests are queued as they are parsed and answered one at a time, so the transport can stop
asking while the client is behind with reading.
"""

import re
from collections import deque
from collections.abc import Awaitable

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade, HttpRequestParser

from hotset.http import guard
from hotset.http.conditions import CONDITIONS
from hotset.http.request import HttpError, Request, Rules
from hotset.http.responder import Answer, Responder
from hotset.http.responses import error_response, with_header, without_body

_PLAIN_GET = re.compile(rb"GET (/v1/cache/[!-\"$->@-~]+)")  # no query and no fragment
_VERSION = b" HTTP/1.1\r\n"
_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_CLOSE = b"Connection: close"
_KEEP_ALIVE = b"Connection: keep-alive"
# The lines of such a header are one list. Of any other, the last counts.
_LISTS = frozenset({b"connection", b"content-encoding", b"transfer-encoding", *CONDITIONS})


class _Ended(Exception):
    """Stops the parser: nothing after this request is to be read."""


class HttpSession:
    def __init__(self, responder: Responder, rules: Rules) -> None:
        self._responder = responder
        self._rules = rules
        self._parser = HttpRequestParser(self)
        # A request or a ready response, and the Connection header that it needs.
        self.pending: deque[tuple[Request | bytes, bytes]] = deque()
        self.is_receiving = self.has_ended = self.has_failed = False
        self.commands = self._failures = self.received = self.sent = 0
        self._is_last = False
        self._known_head: bytes | None = None  # of the last request, after its first line
        self._known_password: str | None = None  # the server's, when that request was let in
        self._progress_at = 0  # how much had been received when a head or some body last came
        self._target = b""
        self._headers: dict[bytes, bytes] = {}
        self._head_size = self._body_size = 0
        self._request: Request | None = None
        self._body: list[bytes] = []

    @property
    def errors(self) -> int:
        return self._failures + self._responder.errors

    @property
    def body_bytes(self) -> int:
        """Of the requests that are being received, or that wait to be answered."""
        size = self._body_size if self._body else 0
        for request, _ in self.pending:
            size += len(request.body) if isinstance(request, Request) else 0
        return size

    def take_has_written(self) -> bool:
        """Whether a request has written since this was last asked."""
        return self._responder.take_has_written()

    def take_has_strict_reply(self) -> bool:
        """Whether a response must wait for the disk, since this was last asked."""
        return self._responder.take_has_strict_reply()

    def respond_at_once(self, data: bytes) -> Answer | None:
        """The response to a GET of a key, if its headers are the last request's, byte for byte.

        Most clients repeat themselves so, and parsing and guarding the same headers again
        would be half of the cost. With None, the data is for `receive`.
        """
        start, _, head = data.partition(_VERSION)
        if head != self._known_head or self._known_password is not self._rules.password:
            return None
        match = _PLAIN_GET.fullmatch(start)
        if not match or self.pending or len(data) > self._rules.max_header_size:
            return None
        answer = self._responder.answer_get(match[1])
        self.commands += 1
        self._progress_at = self.received = self.received + len(data)
        if not isinstance(answer, bytes):
            return self._finish_later(answer, False, b"")
        self.sent += len(answer)
        return answer

    def receive(self, data: bytes) -> None:
        self.received += len(data)
        if self.has_ended:
            return
        was_idle, commands = not self.is_receiving, self.commands
        self._parse(data)
        self._known_head = None
        if was_idle and self.commands == commands + 1 and not (self.is_receiving or self.has_ended):
            start, _, head = data.partition(_VERSION)
            if _PLAIN_GET.fullmatch(start) and self._headers.keys().isdisjoint(CONDITIONS):
                self._known_head, self._known_password = head, self._rules.password

    def _parse(self, data: bytes) -> None:
        try:
            while data:
                try:
                    self._parser.feed_data(data)
                    break
                except HttpParserUpgrade as upgrade:
                    data = self._decline_upgrade() + data[upgrade.args[0] :]
            # The parser holds an unfinished header itself, and would do so without limit.
            if self.received - self._progress_at > self._rules.max_header_size:
                raise self._head_too_long()
        except HttpError as error:
            self.fail(error.status, str(error), error.headers)
        except HttpParserCallbackError as error:
            if isinstance(cause := error.__context__, HttpError):
                self.fail(cause.status, str(cause), cause.headers)
            elif not isinstance(cause, _Ended):
                raise
        except HttpParserError as error:
            self.fail(400, f"the request is not valid HTTP: {error}")

    def respond(self) -> Answer:
        """The answer to the first of the pending requests. The next must wait until it is known."""
        request, connection = self.pending.popleft()
        if isinstance(request, bytes):
            return self._finish(request, False, connection)
        answer, is_head = self._responder.answer(request), request.method == b"HEAD"
        if isinstance(answer, bytes):
            return self._finish(answer, is_head, connection)
        return self._finish_later(answer, is_head, connection)

    def respond_within(self, longest: int) -> Answer | None:
        """As `respond`, but a longer response is dropped, and its request stays pending.

        Only reads have long responses, so the request can be answered again.
        """
        first, answer = self.pending[0], self.respond()
        if isinstance(answer, bytes) and len(answer) > longest:
            self.pending.appendleft(first)
            self.sent -= len(answer)
            return None
        return answer

    def _finish(self, response: bytes, is_head: bool, connection: bytes) -> bytes:
        if is_head:
            response = without_body(response)
        if connection:
            response = with_header(response, connection)
        self.sent += len(response)
        return response

    async def _finish_later(
        self, answer: Awaitable[bytes], is_head: bool, connection: bytes
    ) -> bytes:
        return self._finish(await answer, is_head, connection)

    def fail(self, status: int, cause: str, headers: bytes = b"") -> None:
        """End the connection with an error."""
        response = error_response(status, cause, headers)
        if self.is_receiving and self._parser.get_method() == b"HEAD":
            response = without_body(response)
        self.pending.append((response, _CLOSE))
        self._failures += 1
        self.has_ended = self.has_failed = True
        self.is_receiving = False
        self._body.clear()

    def abandon(self) -> None:
        """Free its requests now. It is in a cycle with its parser, and so may last a while."""
        self.pending.clear()
        self._body.clear()

    def end_after_this_request(self) -> None:
        self._is_last = True
        self._known_head = None
        self.has_ended |= not self.is_receiving

    # The parser's callbacks

    def on_message_begin(self) -> None:
        self.is_receiving = True
        self._target = b""
        self._headers = {}
        self._head_size = self._body_size = 0

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_size += len(name) + len(value) + 4
        if self._request is not None:  # it is a trailer
            return
        name, value = name.lower(), value.rstrip()
        if name in self._headers and name in _LISTS:
            value = self._headers[name] + b", " + value
        elif name == b"host" and name in self._headers:
            raise HttpError(400, "the request has more than one Host")
        self._headers[name] = value

    def on_headers_complete(self) -> None:
        self._progress_at = self.received
        if self._head_size + len(self._target) > self._rules.max_header_size:
            raise self._head_too_long()
        if self._parser.get_http_version() > "1.1":
            raise HttpError(505, "the latest version of HTTP that is supported is 1.1")
        if self._parser.should_upgrade():
            return
        headers = self._headers
        self._request = Request(self._parser.get_method(), self._target, headers)
        guard.check(self._request, self._rules)
        if b"content-length" in headers or b"transfer-encoding" in headers:
            self._expect_body(headers)

    def on_body(self, part: bytes) -> None:
        self._progress_at = self.received
        self._body_size += len(part)
        self._check_body_size(self._body_size)
        self._body.append(part)

    def on_message_complete(self) -> None:
        request, self._request = self._request, None
        if request is None:
            return
        if self._body:
            request.body = b"".join(self._body)
            self._body.clear()
        self.commands += 1
        self.is_receiving = False
        if self._is_last or not self._parser.should_keep_alive():
            self.pending.append((request, _CLOSE))
            self.has_ended = True
            raise _Ended
        is_old = self._parser.get_http_version() == "1.0"  # and must be told that it stays open
        self.pending.append((request, _KEEP_ALIVE if is_old else b""))

    def _expect_body(self, headers: dict[bytes, bytes]) -> None:
        self._check_body_size(int(headers.get(b"content-length", b"").lstrip(b"0") or 0))
        if b"transfer-encoding" in headers and self._parser.get_http_version() != "1.1":
            raise HttpError(400, "HTTP/1.0 has no Transfer-Encoding, so the body's end is in doubt")
        if headers.get(b"transfer-encoding") == b"":  # which only newer parsers refuse
            raise HttpError(400, "the Transfer-Encoding is empty")
        if headers.get(b"transfer-encoding", b"chunked").lower() != b"chunked":
            raise HttpError(501, "the only Transfer-Encoding supported is chunked")
        if headers.get(b"content-encoding", b"identity").lower() != b"identity":
            raise HttpError(415, "send the body without a Content-Encoding")
        expects = headers.get(b"expect", b"").lower() == b"100-continue"
        if expects and self._parser.get_http_version() == "1.1":
            self.pending.append((_CONTINUE, b""))

    def _check_body_size(self, size: int) -> None:
        if size > self._rules.max_body_size:
            raise HttpError(413, f"the body is over max-body-size ({self._rules.max_body_size})")

    def _head_too_long(self) -> HttpError:
        limit = self._rules.max_header_size
        status = 414 if len(self._target) > limit // 2 else 431
        return HttpError(status, f"the URL and headers are over max-header-size ({limit})")

    def _decline_upgrade(self) -> bytes:
        """Some clients always offer HTTP/2. Give a new parser the same head without the offer."""
        method, version = self._parser.get_method(), self._parser.get_http_version()
        if self._headers.pop(b"upgrade", None) is None:
            raise HttpError(405, f"{method.decode()} is not supported")
        self._parser = HttpRequestParser(self)
        lines = [b"%b %b HTTP/%b" % (method, self._target, version.encode())]
        lines += [b"%b: %b" % header for header in self._headers.items()]
        return b"\r\n".join(lines) + b"\r\n\r\n"
