"""The near cache: reads from the servers, and keeps the values in this process.

An entry is removed when the server invalidates it (see `link` and `channel`), when this process
writes its key, or at its deadline, which is never later than the server's.

A key can be invalidated while it is being read, and the value that then arrives may be the old
one. So a read first records its names as pending, each with a token, and an invalidation removes a
name from those. A value is kept only if its name still has the token that it had when the read
began. The check and the store share one lock with `invalidate`; without it, an invalidation could
fall between them.

Any doubt empties the cache: a failed link, a new primary, or an invalidation that was interrupted.
"""

import asyncio
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from time import monotonic
from typing import Any, NamedTuple

import redis

from hotset.caches.isolation import unregister
from hotset.caches.loading.coroutines import complete
from hotset.caches.loading.interruptions import call_if_free, signal_safe
from hotset.caches.local.cache import Cache
from hotset.caches.remote.envelope import enveloped
from hotset.caches.remote.network.channel import Channel
from hotset.caches.remote.network.dialects import Dialect
from hotset.caches.remote.network.link import Link, NoTracking, read_commands
from hotset.caches.remote.network.multiplexer import Multiplexer
from hotset.caches.remote.network.pool import FAILURES, reraise_interruption_behind
from hotset.caches.remote.network.servers import Node, Servers
from hotset.caches.remote.network.transport import Transport
from hotset.caches.remote.network.turns import Turns
from hotset.caches.remote.network.workers import Workers
from hotset.caches.tracing import log

_LONGEST_KEPT = 1024 * 1024  # bytes of one value
_NAMES_PER_READ = 500
_ABSENT = -2  # PTTL's reply for a missing key


class Found(NamedTuple):
    """A value as the server stores it, and the link that will report a change to it, if any."""

    stored: bytes
    deadline: float  # on the monotonic clock, and never later than the server's
    link: Link | Channel | None = None
    value: Any = None  # decoded, but only if it is immutable, so that callers may share it


async def read_untracked(via: Transport, names: Sequence[bytes]) -> dict[bytes, Found]:
    """Read from the servers, and keep nothing. Missing keys are left out."""
    sent_at = monotonic()
    replies = await via(read_commands(names))
    return {
        name: Found(enveloped(reply), _deadline(sent_at, left))
        for name, reply, left in zip(names, replies[::2], replies[1::2], strict=True)
        if reply is not None
    }


class NearCache:
    """Keeps up to `size` entries. `share` decodes an immutable value, and else gives None."""

    def __init__(
        self,
        servers: Servers,
        turns: Turns,
        workers: Workers,
        size: int | None,
        share: Callable[[bytes], Any],
    ) -> None:
        self.entries: Cache[bytes, Found] = Cache(size or 1)
        unregister(self.entries)  # which must go on hearing of invalidations during a test
        self._servers, self._share, self._is_on = servers, share, bool(size)
        self._turns = turns
        self._links: dict[Node, Link] = {}
        self._pending: dict[bytes, object] = {}
        self._lock = signal_safe(threading.RLock())
        self._channels = Multiplexer(servers, workers, self.invalidate)

    def get_current(self, name: bytes, *, may_wait: bool = True) -> Found | None:
        """The near entry, if it is known to be current. This makes no round trip."""
        found = self.entries.get(name)
        if found and found.link and monotonic() > found.link.fresh_until:
            return self.entries.get(name) if found.link.poll(may_wait=may_wait) else None
        return found

    def read(self, names: Sequence[bytes], blocking: Transport) -> dict[bytes, Found]:
        """Read from the servers, and keep the values if possible. Missing keys are left out."""
        if names:
            self._turns.detect()
        found: dict[bytes, Found] = {}
        for node, some in self._batches(names):
            tracked = self._read_through_link(node, some) if self._can_track(node) else None
            found |= complete(read_untracked(blocking, some)) if tracked is None else tracked
        return found

    async def aread(self, names: Sequence[bytes], untracked: Transport) -> dict[bytes, Found]:
        """Do as `read` does, on an event loop."""
        if names:
            await self._channels.detect()
        batches = list(self._batches(names))
        if len(batches) == 1:
            return await self._aread_batch(*batches[0], untracked)
        parts = await asyncio.gather(*(self._aread_batch(*each, untracked) for each in batches))
        return {name: found for part in parts for name, found in part.items()}

    def invalidate(self, names: Iterable[bytes] | None) -> None:
        """Forget these names, or all of them if `names` is None."""
        with self._lock:
            try:
                if names is None:
                    self._forget_all()
                for name in names or ():
                    self._pending.pop(name, None)
                    self.entries.delete(name)
            except BaseException:
                self._forget_all()
                raise

    def disconnect(self) -> None:
        """Forget everything. Later reads open new connections."""
        for link in list(self._links.values()):
            link.retire()
        self._channels.disconnect()
        self.invalidate(None)

    def close(self) -> None:
        self._is_on = False
        self.disconnect()

    def _forget_all(self) -> None:
        self._pending.clear()
        self.entries.clear()

    def _batches(self, names: Iterable[bytes]) -> Iterator[tuple[Node, list[bytes]]]:
        by_node: dict[Node, list[bytes]] = defaultdict(list)
        for name in names:
            by_node[self._servers.node_of(name)].append(name)
        for node, its_names in by_node.items():
            for start in range(0, len(its_names), _NAMES_PER_READ):
                yield node, its_names[start : start + _NAMES_PER_READ]

    def _can_track(self, node: Node) -> bool:
        is_routed = node is not None or not self._servers.is_cluster
        return self._is_on and is_routed and self._servers.dialect is not Dialect.PROXY

    def _turn_off(self, error: NoTracking) -> None:
        was_on, self._is_on = self._is_on, False
        if was_on:
            log.warning("the server refuses client tracking, so there is no near cache: %s", error)

    def _read_through_link(self, node: Node, names: list[bytes]) -> dict[bytes, Found] | None:
        """Return None if the node's link is busy or has failed."""
        link = self._link_to(node)
        try:
            return call_if_free(
                link.lock, 0, lambda: None if link.has_failed else self._fill(link, names)
            )
        except NoTracking as error:
            self._turn_off(error)
        except FAILURES as error:
            reraise_interruption_behind(error)
            # A cluster's client must meet the failure itself, to poll for the slot's new owner.
            if isinstance(error, redis.TimeoutError) and node is None:
                raise self._servers.explained(error) from error
        finally:
            if self._servers.is_closed:  # perhaps before the link was made
                link.retire()
        return None

    def _link_to(self, node: Node) -> Link:
        with self._lock:
            if (link := self._links.get(node)) is None or link.has_failed:
                connection, dialect = self._servers.new_connection(node), self._servers.dialect
                link = self._links[node] = Link(connection, dialect, self.invalidate)
            return link

    def _fill(self, link: Link, names: list[bytes]) -> dict[bytes, Found]:
        sent_at, tokens = monotonic(), self._begin_reading(names)
        try:
            return self._keep_all(names, link.read(names), sent_at, link, tokens)
        finally:
            self._end_reading(tokens)

    async def _aread_batch(
        self, node: Node, names: list[bytes], untracked: Transport
    ) -> dict[bytes, Found]:
        if self._can_track(node):
            sent_at, tokens = monotonic(), self._begin_reading(names)
            try:
                replies, channel = await self._channels.run_on(node, read_commands(names))
                pairs = zip(replies[::2], replies[1::2], strict=True)
                return self._keep_all(names, pairs, sent_at, channel, tokens)
            except NoTracking as error:
                self._turn_off(error)
            finally:
                self._end_reading(tokens)
        return await read_untracked(untracked, names)

    def _begin_reading(self, names: list[bytes]) -> dict[bytes, object]:
        """Reads of one name that overlap share a token, or those of a hot key might keep none."""
        token = object()
        return {name: self._pending.setdefault(name, token) for name in names}

    def _end_reading(self, tokens: dict[bytes, object]) -> None:
        with self._lock:
            for name, token in tokens.items():
                if self._pending.get(name) is token:
                    del self._pending[name]

    def _keep_all(
        self,
        names: list[bytes],
        replies: Iterable[tuple[Any, int]],
        sent_at: float,
        link: Link | Channel | None,
        tokens: dict[bytes, object],
    ) -> dict[bytes, Found]:
        found = {}
        for name, (reply, left) in zip(names, replies, strict=True):
            if reply is None:
                self.entries.delete(name)
                continue
            stored = enveloped(reply)
            found[name] = entry = Found(stored, _deadline(sent_at, left), link, self._share(stored))
            if link and len(stored) <= _LONGEST_KEPT:
                with self._lock:
                    if self._pending.get(name) is tokens[name] and not link.has_failed:
                        self.entries.set(name, entry, entry.deadline - monotonic())
        return found


def _deadline(sent_at: float, milliseconds_left: int) -> float:
    if milliseconds_left < 0:
        return sent_at if milliseconds_left == _ABSENT else math.inf
    return sent_at + (milliseconds_left - 1) / 1000  # less one, since PTTL is rounded
