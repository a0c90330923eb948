"""A server as a primary. Its replicas ask for each batch, so a slow one holds nobody up."""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.connections import Connections
from hotset.commands.services.peers import Address, BatchRequest, SyncRequest
from hotset.engine.store.store import Store
from hotset.persistence.journal_drain import Consumer
from hotset.replication.feed import Feed
from hotset.replication.resends import Key
from hotset.replication.stream import Stream
from hotset.replication.use_reporter import UseReporter
from hotset.replication.wakeups import Wakeup

# Writes go in batches, so that each costs little. WAIT does not wait for the next one.
_BUSY_SECONDS, _IDLE_SECONDS = 0.005, 0.02
_HEARTBEAT_SECONDS = 1
_PATIENCE_SECONDS = 60  # with a silent replica, and for one to come back
_LAST_REPORTS_SECONDS = 5
_REPORT_ACK_SECONDS = 0.1


class Backlog(Protocol):
    replication_backlog: int
    max_unread: int


class Primary:
    """`check` raises CommandError unless the replica may have what it asks for, just now."""

    def __init__(
        self,
        store: Store,
        connections: Connections,
        consumer: Consumer,
        sizes: Backlog,
        check: Callable[[SyncRequest], None],
    ) -> None:
        self._store, self._connections, self._sizes, self.check = store, connections, sizes, check
        self.feed = Feed(consumer)
        self.heard = Wakeup()
        self.use_reporter = UseReporter(store)
        self.full_syncs = self.resumed_syncs = 0
        self._replicas: dict[Client, tuple[SyncRequest, Stream]] = {}
        # By name, for replicas that may yet resume: how far each was sent, and what it may lack.
        self._departed: dict[str, tuple[int, list[Key]]] = {}
        self._pulling: asyncio.Task[None] | None = None

    def streams(self) -> list[Stream]:
        """For any thread."""
        return [stream for _, stream in self._replicas.copy().values()]

    def clients(self) -> list[Client]:
        return list(self._replicas)

    def start(self, client: Client, request: SyncRequest) -> bool:
        """Return whether the replica goes on from its offset."""
        self.check(request)
        self._store.require_layout(2, "replication")
        for other, (_, stream) in list(self._replicas.items()):
            if stream.name == request.name and other is not client:
                self._drop(other)
        address = Address(client.peer.address.rpartition(":")[0].strip("[]"), request.port)
        _, unacked_keys = self._departed.pop(request.name, (0, []))
        stream = Stream(request, address, self.feed, self._store, unacked_keys)
        self._replicas[client] = request, stream
        self.resumed_syncs += stream.is_resumed
        self.full_syncs += not stream.is_resumed
        if not self._pulling or self._pulling.done():
            self._pulling = asyncio.create_task(self._keep_pulling())
        return stream.is_resumed

    async def next_batch(
        self, client: Client, batch_request: BatchRequest
    ) -> tuple[int, bool, bytes, bytes]:
        if client not in self._replicas:
            raise CommandError("ERR FOLLOW START must come first")
        request, stream = self._replicas[client]
        stream.ack(batch_request)
        self.heard.send()
        await self.feed.grew.wait_until(lambda: stream.has_news, _HEARTBEAT_SECONDS)
        self.check(request)
        if stream.takes_format_1:  # so that fewer keys are patched too late to be resent with it
            self.feed.pull()
        if stream.is_broken:
            raise CommandError("ERR the writes that come next are no longer kept")
        return stream.next_batch()

    async def report_all_uses(self) -> None:
        """Hurry through a whole round of use reports, before replicas take over."""
        reporter, limit = self.use_reporter, time.monotonic() + _LAST_REPORTS_SECONDS
        last_round = reporter.rounds + 2  # the one under way may have passed some keys
        while reporter.rounds < last_round and time.monotonic() < limit and self._reports_uses:
            self._send_report(reporter.report())
            await asyncio.sleep(0)
            await self.heard.wait_until(
                lambda: all(each.has_acked_reports for each in self.streams()), _REPORT_ACK_SECONDS
            )

    @property
    def _reports_uses(self) -> bool:
        return any(stream.takes_reports for stream in self.streams())

    def _send_report(self, report: bytes) -> None:
        if report:
            for stream in self.streams():
                stream.add_report(report)
            self.feed.grew.send()

    def reset(self) -> None:
        """Have every replica begin again with a snapshot."""
        for client in list(self._replicas):
            self._drop(client)
        self.feed.close()

    def _drop(self, client: Client) -> None:
        _, stream = self._replicas.pop(client)
        if keys := stream.unacked_keys():
            self._departed[stream.name] = stream.sent, keys
        self._connections.disconnect(client)
        self.heard.send()

    async def _keep_pulling(self) -> None:
        feed, needed_at = self.feed, time.monotonic()
        while time.monotonic() - needed_at < _PATIENCE_SECONDS:
            is_busy = feed.offset != feed.pull()
            for client, (_, stream) in list(self._replicas.items()):
                needed_at = time.monotonic()
                if client.closing or needed_at - stream.heard_at > _PATIENCE_SECONDS:
                    self._drop(client)
            self._trim()
            if self._reports_uses:
                self._send_report(self.use_reporter.report_if_due(feed.offset))
            await asyncio.sleep(_BUSY_SECONDS if is_busy else _IDLE_SECONDS)
        feed.close()
        self._departed.clear()

    def _trim(self) -> None:
        """Keep the backlog, and as much more as connected replicas need and max-unread allows."""
        end, sizes = self.feed.offset, self._sizes
        slowest = min((each.acked for each in self.streams() if not each.is_broken), default=end)
        self.feed.forget_before(
            min(end - sizes.replication_backlog, max(slowest, end - sizes.max_unread))
        )
        for name in [name for name, (sent, _) in self._departed.items() if sent < self.feed.start]:
            del self._departed[name]
