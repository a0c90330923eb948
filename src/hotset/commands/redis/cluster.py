"""What Redis Cluster's clients ask of a node, and what nodes ask of each other."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator

import msgspec

from hotset.commands.dispatch.arguments import integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, Verbatim
from hotset.commands.dispatch.table import ADMIN, ALONE, FAST, LOADING, READ, WRITE, Family, Keys
from hotset.commands.http.preconditions import Preconditions, write_if
from hotset.commands.redis.keyspace import visible_keys
from hotset.commands.services.channels import Channels
from hotset.commands.services.peers import NO_LEASE, Address, Cluster
from hotset.engine.entries.kinds import Kind, is_of_kind
from hotset.engine.hash_slots import SLOTS, key_slot

_THIRD = Keys(2, 2, 1)

family = Family("cluster")
family.container("CLUSTER", "Inspect the cluster.")
command = family.command


class ClusterCommands:
    def __init__(self, node: Cluster | None, channels: Channels, *, has_tls: bool) -> None:
        self._node, self._channels, self._has_tls = node, channels, has_tls

    def _cluster(self) -> Cluster:
        if not self._node:
            raise CommandError("ERR This instance has cluster support disabled")
        return self._node

    @command("ASKING", arity=1, flags=FAST | LOADING)
    async def asking(self, client: Client) -> Status:
        """Have the node read the slot map again, as after an ASK redirection."""
        cluster = self._cluster()
        if not client.nesting:
            await cluster.refresh()
        return OK

    @command("READWRITE", arity=1, flags=FAST | LOADING)
    @command("READONLY", arity=1, flags=FAST | LOADING)
    def readonly(self, client: Client) -> Status:
        """Do nothing, since only a slot's owner serves it."""
        self._cluster()
        return OK

    @command("CLUSTER MYID", arity=2, flags=LOADING)
    def myid(self, client: Client) -> str:
        """Get this node's id."""
        return self._cluster().id

    @command("CLUSTER KEYSLOT key", arity=3, flags=LOADING)
    def keyslot(self, client: Client, key: bytes) -> int:
        """Get a key's slot."""
        self._cluster()
        return key_slot(key)

    @command("CLUSTER SLOTS", arity=2, flags=LOADING)
    def slots(self, client: Client) -> list[object]:
        """List the ranges of slots, with their owners."""
        return [
            [first, last, [*address, owner, {}]]
            for first, last, owner, address in _ranges(self._cluster())
        ]

    @command("CLUSTER SHARDS", arity=2, flags=LOADING)
    def shards(self, client: Client) -> list[object]:
        """List the nodes, with their ranges of slots."""
        cluster = self._cluster()
        ranges = _ranges_by_owner(cluster)
        port = "tls-port" if self._has_tls else "port"
        return [
            {
                "slots": [end for ends in ranges[node.id] for end in ends],
                "nodes": [
                    {"id": node.id, port: node.address.port}
                    | {"ip": node.address.host, "endpoint": node.address.host}
                    | {"role": "master", "replication-offset": 0, "health": "online"}
                ],
            }
            for node in cluster.topology().nodes
        ]

    @command("CLUSTER NODES", arity=2, flags=LOADING)
    def nodes(self, client: Client) -> Verbatim:
        """List the nodes, a line each."""
        cluster = self._cluster()
        topology, ranges = cluster.topology(), _ranges_by_owner(cluster)
        return Verbatim(
            "".join(
                f"{node.id} {node.address.host}:{node.address.port}@{node.address.port} "
                f"{'myself,' * node.is_self}master - 0 0 {topology.epoch} connected"
                + "".join(f" {first}-{last}" for first, last in ranges[node.id])
                + "\n"
                for node in topology.nodes
            )
        )

    @command("CLUSTER INFO", arity=2, flags=LOADING)
    def info(self, client: Client) -> Verbatim:
        """Get the cluster's state, as this node sees it."""
        topology = self._cluster().topology()
        fields = {
            "state": topology.state,
            "slots_assigned": SLOTS - topology.unserved_slots,
            "slots_ok": SLOTS - topology.unserved_slots,
            "slots_pfail": 0,
            "slots_fail": topology.unserved_slots,
            "known_nodes": len(topology.nodes),
            "size": sum(node.slots > 0 for node in topology.nodes),
            "current_epoch": topology.epoch,
            "my_epoch": topology.epoch,
            "settled": int(topology.is_settled),
        }
        return Verbatim("".join(f"cluster_{name}:{value}\r\n" for name, value in fields.items()))

    @command("CLUSTER COUNTKEYSINSLOT slot", arity=3)
    async def countkeysinslot(self, client: Client, slot: bytes) -> int:
        """Count a slot's keys, by a scan of all keys."""
        return sum([len(names) async for names in self._keys_in(client, slot)])

    @command("CLUSTER GETKEYSINSLOT slot count", arity=4)
    async def getkeysinslot(self, client: Client, slot: bytes, count: bytes) -> list[bytes]:
        """List some of a slot's keys."""
        if integer(count) < 0:
            raise CommandError("ERR Invalid slot or number of keys")
        return [name async for names in self._keys_in(client, slot) for name in names][: int(count)]

    async def _keys_in(self, client: Client, slot: bytes) -> AsyncIterator[list[bytes]]:
        self._cluster()
        if not 0 <= (number := integer(slot)) < SLOTS:
            raise CommandError("ERR Invalid slot")
        for names in visible_keys(client):
            yield [name for name in names if key_slot(name) == number]
            await asyncio.sleep(0)

    @command("CLUSTER STATUS", arity=2, flags=LOADING)
    def status(self, client: Client) -> bytes:
        """Get the nodes, their slots and their lag, as JSON. Only hotset has this."""
        return msgspec.json.encode(self._cluster().topology().as_document())

    @command("CLUSTER DRAIN", arity=2, flags=ADMIN | ALONE)
    async def drain(self, client: Client) -> Status:
        """Begin to hand this node's slots and copies to the others. Only hotset has this."""
        await self._cluster().drain()
        return OK

    @command("CLUSTER FREEZE node asker epoch", arity=5, flags=ADMIN | ALONE)
    async def freeze(self, client: Client, node: bytes, asker: bytes, epoch: bytes) -> Status:
        """Agree that the slot map is frozen, for another node that does not reach etcd."""
        cluster = self._cluster()
        await cluster.freeze(node.decode("latin-1"), asker.decode("latin-1"), integer(epoch))
        return OK

    @command("CLUSTER DELIVER channel message [channel message ...]", arity=-4, flags=ADMIN | ALONE)
    def deliver(self, client: Client, *words: bytes) -> Status:
        """Publish to this node's subscribers alone, for another node."""
        self._cluster()
        if len(words) % 2:
            raise CommandError(SYNTAX_ERROR)
        for channel, message in zip(words[::2], words[1::2], strict=True):
            self._channels.publish(channel, message)
        return OK

    @command("CLUSTER FETCH key", arity=3, keys=_THIRD, flags=ADMIN | READ | ALONE)
    def fetch(self, client: Client, key: bytes) -> object:
        """Get a value with its kind and TTL, for another node's HTTP client."""
        self._cluster()
        return client.db.get(key)

    @command(
        "CLUSTER WRITEIF key if-match if-none-match [value kind milliseconds]",
        arity=-5,
        keys=_THIRD,
        flags=ADMIN | WRITE | ALONE,
    )
    def write_if(
        self, client: Client, key: bytes, if_match: bytes, if_none_match: bytes, *new: bytes
    ) -> int:
        """Set or delete a key under preconditions, for another node's HTTP client."""
        self._cluster()
        conditions = Preconditions(if_match, if_none_match)
        if not new:
            return int(write_if(client.db, key, conditions, None, None))
        kind = integer(new[1]) if len(new) == 3 else -1
        if not (Kind.BYTES <= kind < Kind.PICKLE and is_of_kind(new[0], Kind(kind))):
            raise CommandError(SYNTAX_ERROR)
        return int(write_if(client.db, key, conditions, (new[0], kind), integer(new[2]) or None))

    @command(
        "CLUSTER RELAY key word [word ...]", arity=-4, keys=_THIRD, flags=ADMIN | WRITE | ALONE
    )
    def relay(self, client: Client, key: bytes, verb: bytes, *words: bytes) -> tuple[bytes, bool]:
        """Run a memcached command on one key, for another node's client."""
        return self._cluster().run_item(client, [verb, key, *words])


def _ranges(cluster: Cluster) -> list[tuple[int, int, str, Address]]:
    """A map that may be out of date would keep clients from asking a node that knows better."""
    if not cluster.has_lease:
        raise CommandError(NO_LEASE)
    return cluster.ranges()


def _ranges_by_owner(cluster: Cluster) -> defaultdict[str, list[tuple[int, int]]]:
    ranges = defaultdict(list)
    for first, last, owner, _ in _ranges(cluster):
        ranges[owner].append((first, last))
    return ranges
