"""Takes published messages to the other nodes: in order, at most once, and in bounded memory."""

import asyncio
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from hotset.cluster.membership.ownership import Ownership
from hotset.commands.dispatch.client import Limits
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.peers import Address
from hotset.replication.link import Links

Message = tuple[bytes, bytes]  # with its channel first

_MESSAGES_PER_CALL = 512
_BYTES_PER_CALL = 1024 * 1024
_OVERHEAD = 128  # of a message in memory


@dataclass
class _Outbox:
    messages: deque[Message] = field(default_factory=deque)
    size: int = 0
    sender: asyncio.Task[None] | None = None

    def put(self, message: Message) -> None:
        self.messages.append(message)
        self.size += _size(message)

    def take(self) -> list[bytes]:
        words: list[bytes] = []
        end = self.size - _BYTES_PER_CALL
        while self.messages and len(words) < 2 * _MESSAGES_PER_CALL and self.size > end:
            words += (message := self.messages.popleft())
            self.size -= _size(message)
        return words


class Broadcaster:
    def __init__(self, ownership: Ownership, links: Links, limits: Limits, own: Address) -> None:
        self._ownership, self._links, self._limits, self._own = ownership, links, limits, own
        self._loop, self._lock = asyncio.get_running_loop(), threading.Lock()
        self._outboxes: dict[Address, _Outbox] = {}

    def post(self, channel: bytes, message: bytes) -> None:
        """For any thread. A node that is max-unread-pushes behind misses it."""
        others = {member.address for member in self._ownership.view.members.values()} - {self._own}
        with self._lock:
            for address in others:
                if not (outbox := self._outboxes.get(address)):
                    outbox = self._outboxes[address] = _Outbox()
                    self._loop.call_soon_threadsafe(self._start, address, outbox)
                if outbox.size < self._limits.max_unread_pushes:
                    outbox.put((channel, message))

    def _start(self, address: Address, outbox: _Outbox) -> None:
        outbox.sender = asyncio.create_task(self._send(address, outbox))

    async def _send(self, address: Address, outbox: _Outbox) -> None:
        while True:
            with self._lock:
                if not (words := outbox.take()):
                    del self._outboxes[address]
                    return
            with suppress(OSError, CommandError):
                await (await self._links.to(address)).call("CLUSTER", "DELIVER", *words)


def _size(message: Message) -> int:
    return _OVERHEAD + sum(map(len, message))
