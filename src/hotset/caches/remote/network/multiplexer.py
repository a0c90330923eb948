"""The transport for event loops: sends each command down a channel to the server of its key.

A call waits on its loop and takes no thread. Only two rare things are left to redis-py, in a
worker thread: opening a connection, and sending a command again after the servers have changed.
That keeps TLS, logging in, Sentinel, and the cluster's map and redirections in one place.
"""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import redis

from hotset.caches.loading.patching import real_lock
from hotset.caches.remote.network.channel import Channel
from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.link import NoTracking
from hotset.caches.remote.network.pool import FAILURES
from hotset.caches.remote.network.servers import Node, Servers, replace_at
from hotset.caches.remote.network.workers import Workers
from hotset.errors import CacheUnavailable

# A pipeline's replies, and the channel that will report changes to what it read, if there is one.
Answer = tuple[list[Any], Channel | None]


class Multiplexer:
    """With `on_invalidation`, its channels are tracking."""

    def __init__(
        self,
        servers: Servers,
        workers: Workers,
        on_invalidation: Callable[[list[bytes] | None], None] | None = None,
    ) -> None:
        self._servers, self._workers, self._on_invalidation = servers, workers, on_invalidation
        self._channels: dict[Node, list[Channel]] = {}  # as many as loops have needed at once
        self._lock = real_lock()

    async def run_all(self, commands: Sequence[Words]) -> list[Any]:
        """Run commands in a pipeline on each server, as `Servers.run_all` does."""
        await self.detect()
        places: dict[Node, list[int]] = defaultdict(list)
        for place, words in enumerate(commands):
            places[self._servers.node_of(_key_in(words))].append(place)
        if len(places) == 1:
            return (await self.run_on(next(iter(places)), commands))[0]
        parts = (self.run_on(node, [commands[n] for n in its]) for node, its in places.items())
        replies: list[Any] = [None] * len(commands)
        answers = await asyncio.gather(*parts, return_exceptions=True)
        for its_places, answer in zip(places.values(), answers, strict=True):
            if isinstance(answer, BaseException):
                raise answer
            replace_at(its_places, replies, answer[0])
        return replies

    async def detect(self) -> None:
        """Find out what is behind the URL, so that `Servers.node_of` need not block."""
        if not self._servers.is_detected:
            await self._workers.run_once(self._servers.detect, may_join_late=True)

    async def run_on(self, node: Node, commands: Sequence[Words]) -> Answer:
        """Raise NoTracking if the channel was to be tracking, and the server refuses."""
        loop, servers = asyncio.get_running_loop(), self._servers
        if not _can_watch_sockets(loop) or (node is None and servers.is_cluster):
            return await self._run_in_thread(commands), None
        while not (sent := self._request(node, commands, loop)):
            try:
                await self._workers.run_once(self._open, node, may_join_late=True)
            except CacheUnavailable:
                if node is None:
                    raise
                return await self._run_in_thread(commands), None  # it may have left its cluster
        channel, replies = sent[0], await sent[1]
        if isinstance(replies, Exception):
            raise servers.explained(replies) from replies
        if not any(isinstance(reply, Exception) for reply in replies):
            return replies, channel
        if places := servers.places_to_repeat(replies):
            again = await self._run_in_thread([commands[place] for place in places])
            replace_at(places, replies, again)
        return servers.checked(replies), None

    def disconnect(self) -> None:
        """Requests that are in flight still get their replies."""
        for channels in list(self._channels.values()):
            for channel in channels[:]:
                channel.retire()

    def _request(
        self, node: Node, commands: Sequence[Words], loop: asyncio.AbstractEventLoop
    ) -> tuple[Channel, asyncio.Future[list[Any] | Exception]] | None:
        reworded = self._servers.dialect.reworded(commands)
        for channel in self._channels.get(node, [])[:]:
            if outcome := channel.request(reworded, loop):
                return channel, outcome
        return None

    async def _run_in_thread(self, commands: Sequence[Words]) -> list[Any]:
        return await self._workers.run_in_time(self._servers.run_all, commands)

    def _open(self, node: Node) -> None:
        connection = self._servers.new_connection(node)
        try:
            connection.connect()
            self._greet(connection)
        except NoTracking:
            connection.disconnect()
            raise
        except FAILURES as error:
            connection.disconnect()
            raise self._servers.explained(error) from error
        channel = Channel(connection, self._on_invalidation)
        with self._lock:  # or `disconnect` might not find a channel that another loop has opened
            working = [each for each in self._channels.get(node, ()) if not each.has_failed]
            self._channels[node] = [*working, channel]
        if self._servers.is_closed:
            channel.retire()
            raise CacheUnavailable("the cache was closed during the call")

    def _greet(self, connection: Any) -> None:
        """Any reply shows that it stays open. Otherwise a caller might open one after another."""
        words = ("CLIENT", "TRACKING", "ON") if self._on_invalidation else ("PING",)
        connection.send_command(*words)
        try:
            connection.read_response()
        except redis.ResponseError as error:
            if self._on_invalidation:
                raise NoTracking(str(error)) from None


def _key_in(words: Words) -> bytes:
    key = words[3 if words[0] == "EVAL" else 1]
    assert isinstance(key, bytes)
    return key


def _can_watch_sockets(loop: asyncio.AbstractEventLoop) -> bool:
    """Windows's default loop cannot."""
    return sys.platform != "win32" or not isinstance(loop, asyncio.ProactorEventLoop)
