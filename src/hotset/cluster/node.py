"""A server as a cluster's node: it joins, routes requests, and hands over its slots to leave."""

import asyncio
import logging
from collections import Counter
from contextlib import suppress

from hotset.cluster.membership.copies import delete_keys
from hotset.cluster.membership.etcd import Etcd, EtcdError, EtcdRefusal, LeaseLost
from hotset.cluster.membership.lease_session import LeaseSession
from hotset.cluster.membership.outages import Outage
from hotset.cluster.membership.ownership import Ownership
from hotset.cluster.membership.parts import ClusterSettings, Parts
from hotset.cluster.membership.promises import Promises
from hotset.cluster.membership.view import FormerSlots
from hotset.cluster.routing.broadcast import Broadcaster
from hotset.cluster.routing.forwarding import Forwarder
from hotset.cluster.routing.redirects import Redirects
from hotset.cluster.routing.relaying import Relay, run_relayed
from hotset.commands.dispatch.client import Client, Limits
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import Command
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.services.connections import Connections
from hotset.commands.services.peers import NO_LEASE, Address, Node, SyncRequest, Topology
from hotset.engine.hash_slots import GROUPS, SLOTS, SLOTS_PER_GROUP, SlotSet
from hotset.engine.store.database import Database
from hotset.engine.store.store import Store
from hotset.errors import DataError, HotsetError
from hotset.replication.link import Dialer, Links
from hotset.replication.manager import Replication

log = logging.getLogger("hotset.cluster")

_REJOIN_SECONDS = 0.5
_FIRST_TAKEOVER_SECONDS = 1
_LONGEST_DRAIN_SECONDS = 60
_LINGER_SECONDS = 1  # after a drain, for clients to be told where their slots went


class ClusterNode:
    def __init__(
        self,
        settings: ClusterSettings,
        etcd: Etcd,
        *,
        store: Store,
        limits: Limits,
        notifier: ChangeNotifier,
        connections: Connections,
        replication: Replication,
        dialer: Dialer,
    ) -> None:
        self._settings, self._store, self._connections = settings, store, connections
        self._primary = replication.primary
        self._ownership = ownership = Ownership(limits, notifier, connections)
        # Messages have links of their own, so that they never queue behind a parked request.
        links, message_links = Links(dialer), Links(dialer)
        self._links = links, message_links
        self._parts = Parts(
            settings, store, connections, self._primary, ownership, etcd, dialer, links, Promises()
        )
        self._is_draining = False
        self._former = FormerSlots()
        self._session = LeaseSession(self._parts, self._former, is_draining=False)
        self._redirects = Redirects(ownership, settings.address)
        self._forwarder = Forwarder(ownership, links)
        self._relay = Relay(ownership, self._forwarder)
        self._broadcaster = Broadcaster(ownership, message_links, limits, settings.address)
        self._running: asyncio.Task[None] | None = None
        self._primary.check = self._check_request
        replication.count_copies = self._count_copies

    # Its life

    async def start(self) -> None:
        """Join, however long etcd takes to come up. Raise if it never will have this node."""
        await self._join(fails_on=(EtcdRefusal, DataError))
        self._running = asyncio.create_task(self._run())
        for url, version in (await self._parts.etcd.unsound_members()).items():
            log.warning(
                "etcd at %s is version %s, which can revoke a live lease when its leader stalls. "
                "Use at least 3.4.31, or 3.5.13 in the 3.5 series.",
                url,
                version,
            )
        await self._ownership.changed.wait_until(
            lambda: not self.topology().unserved_slots, _FIRST_TAKEOVER_SECONDS
        )

    async def hand_over(self) -> None:
        """Drain, unless there is nobody to take the slots or no etcd to record that."""
        ownership = self._ownership

        def can_move_slots() -> bool:
            return ownership.has_lease and not self._session.failsafe.is_frozen

        with suppress(CommandError):
            await self.drain()
            had_slots = bool(ownership.owned and ownership.view.targets[0])
            if not await ownership.changed.wait_until(
                lambda: not (can_move_slots() and ownership.view.is_needed(ownership.id)),
                _LONGEST_DRAIN_SECONDS,
            ):
                log.warning("gave up handing over slots after %d s", _LONGEST_DRAIN_SECONDS)
            await asyncio.sleep(_LINGER_SECONDS if had_slots else 0)

    async def close(self) -> None:
        if self._running:
            self._running.cancel()
            await asyncio.wait([self._running])
        await self._session.end()
        for links in self._links:
            links.close()
        await self._parts.etcd.close()

    async def _join(self, fails_on: tuple[type[Exception], ...] = ()) -> None:
        outage = Outage("cannot join the cluster yet")
        while True:
            try:
                await self._start_afresh()
                await self._session.begin()
                log.info('joined cluster "%s" as %s', self._settings.name, self.id)
                return
            except fails_on:
                raise
            except Exception as error:
                outage.note(error)
            await asyncio.sleep(_REJOIN_SECONDS)

    async def _run(self) -> None:
        while True:
            try:
                await self._session.run()
            except LeaseLost:
                log.warning("the lease has ended, so this node joins again")
                self._former = FormerSlots(self.id, self._ownership.view.owned_by(self.id))
            except Exception:
                log.exception("this node drops its keys and joins again")
                self._former = FormerSlots()
            # Or a WAIT of theirs could vouch for a write that has gone with its slot.
            for client in self._connections.clients():
                if client.peer.protocol == "redis":
                    self._connections.disconnect(client)
            await self._join()

    async def _start_afresh(self) -> None:
        """With no keys but those of slots that nobody else has owned since this node did."""
        await self._session.end()
        # An etcd that was restored from a backup may offer this node slots that others still serve.
        await self._parts.promises.wait_out()
        if kept := self._former.left_in(await self._session.membership.read()):
            await delete_keys(Database(self._store), SlotSet(set(range(GROUPS)) - kept))
        else:
            self._store.clear()
        self._former = self._former._replace(groups=kept)
        self._session = LeaseSession(self._parts, self._former, is_draining=self._is_draining)

    def _count_copies(self, offset: int) -> int | None:
        return self._session.rebalancer.acks.count_copies(offset)

    def _check_request(self, request: SyncRequest) -> None:
        if not request.node_id:
            raise CommandError("ERR a cluster's node cannot have a replica; see --replicas")
        if request.node_id != self.id or not request.wanted <= self._ownership.owned:
            raise CommandError("ERR this node does not own those slots")

    # What commands ask of it

    @property
    def id(self) -> str:
        return self._ownership.id

    def topology(self) -> Topology:
        view = self._ownership.view
        owned = Counter(assignment.owner for assignment in view.assignments)
        copied = Counter(node for assignment in view.assignments for node in assignment.copies)
        replicas = {stream.name: stream.describe() for stream in self._primary.streams()}
        problems = self._session.rebalancer.reachability.problems
        nodes = [
            Node(
                id=node,
                address=member.address,
                is_self=node == self.id,
                is_draining=member.is_draining,
                slots=owned[node] * SLOTS_PER_GROUP,
                copied_slots=copied[node] * SLOTS_PER_GROUP,
                lag_bytes=replicas[node].lag_bytes if node in replicas else None,
                lag_seconds=replicas[node].lag_seconds if node in replicas else None,
                problem=problems.get(node),
            )
            for node, member in view.members.items()
        ]
        return Topology(
            name=self._settings.name,
            is_serving=self._ownership.has_lease,
            is_settled=view.is_settled,
            epoch=view.epoch,
            replicas=view.replicas,
            unserved_slots=SLOTS - sum(node.slots for node in nodes),
            nodes=nodes,
            is_frozen=self._session.failsafe.is_frozen,
        )

    def ranges(self) -> list[tuple[int, int, str, Address]]:
        return self._ownership.view.ranges

    def divert(self, client: Client, command: Command, words: list[bytes]) -> object:
        knows_clusters = client.peer.protocol == "redis"
        return (self._redirects if knows_clusters else self._relay).divert(client, command, words)

    @property
    def has_lease(self) -> bool:
        return self._ownership.has_lease

    def broadcast(self, channel: bytes, message: bytes) -> None:
        self._broadcaster.post(channel, message)

    def run_item(self, client: Client, words: list[bytes]) -> tuple[bytes, bool]:
        return run_relayed(client, words)

    async def refresh(self) -> None:
        with suppress(EtcdError):
            await self._session.membership.refresh()

    async def freeze(self, own_id: str, asker: str, epoch: int) -> None:
        self._session.failsafe.promise(own_id, asker, epoch)

    async def drain(self) -> None:
        if not self._ownership.has_lease:
            raise CommandError(NO_LEASE)
        if self._session.failsafe.is_frozen:
            raise CommandError("CLUSTERDOWN no slot can move while etcd is down")
        await self._primary.report_all_uses()
        self._is_draining = True
        try:
            await self._session.drain()
        except HotsetError as error:
            raise CommandError(f"CLUSTERDOWN {error}") from None

    async def flush(self, *, everywhere: bool = False) -> Status:
        """Key by key, since copies of other nodes' slots must stay."""
        if everywhere:
            await self._forwarder.ask_all("FLUSHDB")
            return OK
        ownership, groups = self._ownership, self._ownership.owned

        def check() -> None:
            if not ownership.has_lease:
                raise CommandError(NO_LEASE)
            if ownership.served != groups:
                raise CommandError("TRYAGAIN slots moved during the flush")

        await delete_keys(Database(self._store), SlotSet(groups), check)
        return OK
