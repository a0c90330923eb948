"""A server's part as a primary or a replica. It implements `peers.Replication`."""

import secrets
import select
import time
from collections.abc import Awaitable, Callable
from typing import Protocol

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.host import Host
from hotset.commands.services.peers import Address, Role, Wish
from hotset.engine.hash_slots import GROUPS
from hotset.persistence.filters import without_pickles
from hotset.persistence.journal_drain import Consumer
from hotset.persistence.restorer import Restorer
from hotset.replication.link import Dialer
from hotset.replication.primary import Backlog, Source
from hotset.replication.replica import Copier, Identity

_EVERYTHING = frozenset(range(GROUPS))
_LAST_WRITES_SECONDS = 2


class Server(Host, Protocol):
    """What replication and a cluster need of their server, besides what commands do."""

    def note_obstacles(self) -> None: ...

    def pass_requests(self) -> Awaitable[None]:
        """Return once every request that was being run has finished."""


class Rules(Backlog, Protocol):
    port: int | None
    replica_of: Address | None


class Replication:
    def __init__(self, server: Server, consumer: Consumer, dialer: Dialer, rules: Rules) -> None:
        self._server, self._dialer, self._rules = server, dialer, rules
        self._own = Identity(secrets.token_hex(20), rules.port or 0)
        self.source = Source(server, consumer, rules, self._check_wish)
        self.count_copies: Callable[[int], int | None] = self._count_replicas  # or a cluster's way
        self._copier: Copier | None = None
        self._is_replica, self._is_syncing = bool(rules.replica_of), False

    def obstacle(self, *, writes: bool) -> str | None:
        if self._is_syncing:
            return "LOADING hotset is loading its data from its primary"
        if writes and self._is_replica:
            return "READONLY You can't write against a read only replica."
        return None

    def role(self) -> Role:
        source, copier = self.source, self._copier
        return Role(
            feed_id=source.feed.id,
            offset=source.feed.offset,
            primary=copier.describe() if copier else None,
            replicas=[stream.describe() for stream in source.streams()],
            full_syncs=source.full_syncs,
            resumed_syncs=source.resumed_syncs,
        )

    async def close(self) -> None:
        """Once clients have gone. Replicas get a moment to take the last writes."""
        if self._copier:
            self._copier.want(frozenset())
        offset = self.source.feed.pull()
        await self.source.heard.wait_until(
            lambda: all(s.is_broken or s.confirmed >= offset for s in self.source.streams()),
            _LAST_WRITES_SECONDS,
        )
        self.source.reset()

    # As a replica

    async def follow(self, primary: Address | None) -> None:
        if primary == (self._copier and self._copier.primary):
            return
        if self._server.persistence and self._server.persistence.is_loading:
            raise CommandError(self._server.obstacle(writes=False))
        self._server.store.require_layout(2, "replication")
        if self._copier:
            self._copier.want(frozenset())
        copier = self._copier = primary and Copier(self._dialer, self, self._own, primary)
        self._is_replica = bool(copier)
        self._is_syncing &= self._is_replica
        self._server.note_obstacles()
        await self._server.pass_requests()
        if copier and copier is self._copier:
            copier.want(_EVERYTHING)

    async def begin(self, groups: frozenset[int]) -> None:
        self._is_syncing = True
        self._server.note_obstacles()
        await self._server.pass_requests()
        self.source.reset()
        self._server.store.clear()

    def apply(self, records: bytes) -> None:
        # Any client can name a primary, and no client may put a pickle in the store.
        is_trusted = self._copier and self._copier.primary == self._rules.replica_of
        Restorer(self._server.store).apply_whole(
            records if is_trusted else without_pickles(records)
        )

    async def finish(self) -> None:
        self._is_syncing = False
        self._server.note_obstacles()

    # As a primary

    async def start_stream(self, client: Client, wish: Wish) -> tuple[str, bool, list[str]]:
        is_resumed = self.source.start(client, wish)
        return self.source.feed.id, is_resumed, self._lineage()

    async def next_batch(self, client: Client) -> tuple[int, bool, bytes]:
        return await self.source.next_batch(client)

    async def wait(self, client: Client, wanted: int, seconds: float) -> int:
        offset, limit = self.source.feed.pull(), time.monotonic() + seconds

        def count() -> int | None:
            """None if there is nothing to wait for."""
            return None if self._is_replica or client.closing else self.count_copies(offset)

        def is_over() -> bool:
            return (copies := count()) is None or copies >= wanted

        while not await self.source.heard.wait_until(is_over, min(limit - time.monotonic(), 1)):
            if time.monotonic() >= limit or _has_hung_up(client):
                break
        return count() or 0

    def _count_replicas(self, offset: int) -> int:
        streams = self.source.streams()
        return sum(each.whole == _EVERYTHING and each.has_confirmed(offset) for each in streams)

    def _lineage(self) -> list[str]:
        return [self._own.name, *(self._copier.lineage if self._copier else ())]

    def _check_wish(self, wish: Wish) -> None:
        if wish.node_id or wish.wanted != _EVERYTHING:
            raise CommandError("ERR this server is in no cluster")
        if wish.name in self._lineage():
            raise CommandError("ERR that would make a server a replica of itself")


def _has_hung_up(client: Client) -> bool:
    """A reactor does not listen to a client whose reply is parked."""
    watch = select.poll()
    watch.register(client.peer.descriptor, select.POLLRDHUP)
    return bool(watch.poll(0))
