"""A connection to another hotset server. It fails when that goes silent, however slow it is."""

import asyncio
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import hiredis

from hotset.commands.dispatch.results import CommandError, one_line
from hotset.commands.services.peers import Address

Word = bytes | str | int

_CLOSED_BY_SERVER = "the server closed the connection"
_CONNECT_SECONDS = 2
# Longer than a server parks a request from another: a wait for records, or for a slot's owner.
_SILENCE_SECONDS = 5


class Link(asyncio.Protocol):
    """Calls may overlap. Each raises CommandError for a refusal, and OSError if the link fails."""

    def __init__(self) -> None:
        self.is_open = True
        self._transport: asyncio.Transport
        self._reader = hiredis.Reader(replyError=lambda text: CommandError(one_line(text)))
        self._waiting: deque[asyncio.Future[Any]] = deque()
        self._heard_at = 0.0
        self._watch: asyncio.TimerHandle | None = None

    async def call(self, *words: Word) -> Any:
        if not self.is_open:
            raise ConnectionError("the connection is closed")
        if not self._waiting:
            self._heard_at = time.monotonic()
        self._waiting.append(reply := asyncio.get_running_loop().create_future())
        self._transport.write(hiredis.pack_command(words))  # type: ignore[arg-type]
        return await reply

    def close(self, cause: str = "the connection was closed") -> None:
        self.is_open = False
        self._transport.abort()
        if self._watch:
            self._watch.cancel()
        while self._waiting:
            self._answer(ConnectionError(cause))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._check_silence()

    def connection_lost(self, error: Exception | None) -> None:
        self.close(describe(error) if error else _CLOSED_BY_SERVER)

    def data_received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._reader.feed(data)
        try:
            while self._waiting and (reply := self._reader.gets()) is not False:
                self._answer(reply)
        except hiredis.ProtocolError:
            self.close("the server does not speak the Redis protocol on this port")

    def _answer(self, reply: object) -> None:
        if (waiter := self._waiting.popleft()).cancelled():
            return
        if isinstance(reply, Exception):
            waiter.set_exception(reply)
        else:
            waiter.set_result(reply)

    def _check_silence(self) -> None:
        if self._waiting and time.monotonic() - self._heard_at > _SILENCE_SECONDS:
            self.close(f"the server was silent for {_SILENCE_SECONDS} s")
        else:
            self._watch = asyncio.get_running_loop().call_later(1, self._check_silence)


@dataclass
class Dialer:
    tls: ssl.SSLContext | None
    password: Callable[[], str | None]

    async def open(self, address: Address) -> Link:
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                loop = asyncio.get_running_loop()
                _, link = await loop.create_connection(Link, *address, ssl=self.tls)
        except TimeoutError:
            raise ConnectionError(f"no connection was made in {_CONNECT_SECONDS} s") from None
        except UnicodeError:
            raise ConnectionError("that is no host's name") from None
        try:
            if password := self.password():
                await link.call("AUTH", "default", password.encode(errors="surrogateescape"))
        except BaseException:
            link.close()
            raise
        return link


class Links:
    """One link to each server, for all who want one."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._opened: dict[Address, asyncio.Task[Link]] = {}

    async def to(self, address: Address) -> Link:
        opening = self._opened.get(address)
        if not opening or (
            opening.done() and (opening.exception() or not opening.result().is_open)
        ):
            opening = self._opened[address] = asyncio.create_task(self._dialer.open(address))
        return await asyncio.shield(opening)

    def close(self) -> None:
        for opening in self._opened.values():
            if not opening.cancel():
                with suppress(OSError, CommandError):
                    opening.result().close()
        self._opened.clear()


def describe(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate fails: {error.verify_message}"
    return one_line(str(getattr(error, "strerror", None) or error) or type(error).__name__)


def explain(error: Exception) -> str:
    """Why a link to a peer failed, and what may help."""
    cause = describe(error)
    if cause.startswith(("NOAUTH", "WRONGPASS")):
        return "it wants another password. Give both one password, or use --peer-password."
    if cause == _CLOSED_BY_SERVER:
        return f"{cause}. If it uses TLS, give --peer-ca or --tls-cert."
    return cause
