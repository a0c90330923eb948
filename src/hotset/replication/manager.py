"""A server's part as a primary or a replica. It implements `peers.Replication`."""

import secrets
import select
import time
from collections.abc import Callable
from typing import Protocol

from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.connections import Connections
from hotset.commands.services.peers import Address, BatchRequest, Role, SyncRequest
from hotset.engine.hash_slots import GROUPS
from hotset.engine.store.store import Store
from hotset.persistence.filters import without_pickles
from hotset.persistence.journal_drain import Consumer
from hotset.persistence.restorer import Restorer
from hotset.replication.link import Dialer
from hotset.replication.primary import Backlog, Primary
from hotset.replication.replica import Identity, Replica
from hotset.replication.uses import apply_report

_EVERYTHING = frozenset(range(GROUPS))
_LAST_WRITES_SECONDS = 2


class Rules(Backlog, Protocol):
    port: int | None
    replica_of: Address | None


class Replication:
    def __init__(
        self,
        store: Store,
        rules: Rules,
        *,
        consumer: Consumer,
        connections: Connections,
        availability: Availability,
        dialer: Dialer,
    ) -> None:
        self._store, self._rules, self._dialer = store, rules, dialer
        self._connections, self._availability = connections, availability
        self._own = Identity(secrets.token_hex(20), rules.port or 0)
        self.primary = Primary(store, connections, consumer, rules, self._check_request)
        self.count_copies: Callable[[int], int | None] = self._count_replicas  # or a cluster's way
        self._replica: Replica | None = None
        self._is_replica, self._is_syncing = bool(rules.replica_of), False
        availability.add(self)

    def obstacle(self, *, writes: bool) -> str | None:
        if self._is_syncing:
            return "LOADING hotset is loading its data from its primary"
        if writes and self._is_replica:
            return "READONLY You can't write against a read only replica."
        return None

    def role(self) -> Role:
        primary, replica = self.primary, self._replica
        return Role(
            feed_id=primary.feed.id,
            offset=primary.feed.offset,
            primary=replica.describe() if replica else None,
            replicas=[stream.describe() for stream in primary.streams()],
            full_syncs=primary.full_syncs,
            resumed_syncs=primary.resumed_syncs,
        )

    async def close(self) -> None:
        """Once clients have gone. Replicas get a moment to take the last writes."""
        if self._replica:
            self._replica.want(frozenset())
        offset = self.primary.feed.pull()
        await self.primary.heard.wait_until(
            lambda: all(s.is_broken or s.has_acked(offset) for s in self.primary.streams()),
            _LAST_WRITES_SECONDS,
        )
        self.primary.reset()

    # As a replica

    async def follow(self, primary: Address | None) -> None:
        if primary == (self._replica and self._replica.primary):
            return
        # Its own sync may be broken off, but not the loading of the disk's data.
        if not self._is_syncing and (loading := self._availability.reason(writes=False)):
            raise CommandError(loading)
        self._store.require_layout(2, "replication")
        if self._replica:
            self._replica.want(frozenset())
        replica = self._replica = primary and Replica(self._dialer, self, self._own, primary)
        self._is_replica = bool(replica)
        self._is_syncing &= self._is_replica
        self._availability.refresh()
        await self._connections.wait_for_running_requests()
        if replica and replica is self._replica:
            replica.want(_EVERYTHING)

    async def begin(self, groups: frozenset[int]) -> None:
        self._is_syncing = True
        self._availability.refresh()
        await self._connections.wait_for_running_requests()
        self.primary.reset()
        self._store.clear()

    def apply(self, records: bytes) -> bytes:
        # Any client can name a primary, and no client may put a pickle in the store.
        is_trusted = self._replica and self._replica.primary == self._rules.replica_of
        records = records if is_trusted else without_pickles(records)
        return Restorer(self._store).apply_whole(records)

    def apply_report(self, report: bytes) -> bytes:
        self.primary.use_reporter.note_relayed_uses()
        return apply_report(self._store, report)

    async def finish(self) -> None:
        self._is_syncing = False
        self._availability.refresh()

    # As a primary

    async def start_stream(
        self, client: Client, request: SyncRequest
    ) -> tuple[str, bool, list[str]]:
        if self._is_replica and not (self._replica and self._replica.describe().is_copied):
            raise CommandError("NOMASTERLINK this replica has yet to copy its own primary")
        is_resumed = self.primary.start(client, request)
        return self.primary.feed.id, is_resumed, self._lineage()

    async def next_batch(
        self, client: Client, request: BatchRequest
    ) -> tuple[int, bool, bytes, bytes]:
        return await self.primary.next_batch(client, request)

    async def wait(self, client: Client, wanted: int, seconds: float) -> int:
        offset, limit = self.primary.feed.pull(), time.monotonic() + seconds

        def count() -> int | None:
            """None if there is nothing to wait for."""
            return None if self._is_replica or client.closing else self.count_copies(offset)

        def is_over() -> bool:
            return (copies := count()) is None or copies >= wanted

        while not await self.primary.heard.wait_until(is_over, min(limit - time.monotonic(), 1)):
            if time.monotonic() >= limit or _has_hung_up(client):
                break
        return count() or 0

    def _count_replicas(self, offset: int) -> int:
        streams = self.primary.streams()
        return sum(each.whole == _EVERYTHING and each.has_acked(offset) for each in streams)

    def _lineage(self) -> list[str]:
        return [self._own.name, *(self._replica.lineage if self._replica else ())]

    def _check_request(self, request: SyncRequest) -> None:
        if request.node_id or request.wanted != _EVERYTHING:
            raise CommandError("ERR this server is in no cluster")
        if request.name in self._lineage():
            raise CommandError("ERR that would make a server a replica of itself")


def _has_hung_up(client: Client) -> bool:
    """A reactor does not listen to a client whose reply is parked."""
    watch = select.poll()
    watch.register(client.peer.descriptor, select.POLLRDHUP)
    return bool(watch.poll(0))
