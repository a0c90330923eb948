"""What Redis Cluster's clients ask of a node, and what nodes ask of each other."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator

import msgspec

from hotset.commands.dispatch.arguments import integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, Verbatim
from hotset.commands.dispatch.table import ADMIN, ALONE, FAST, READ, WRITE, Family, Keys
from hotset.commands.redis.keyspace import visible_keys
from hotset.commands.services.peers import NO_LEASE, Address, Cluster
from hotset.engine.hash_slots import SLOTS, key_slot

_THIRD = Keys(2, 2, 1)

family = Family("cluster")
family.container("CLUSTER", "Inspect the cluster.")
command = family.command


def _cluster(client: Client) -> Cluster:
    if not client.host.cluster:
        raise CommandError("ERR This instance has cluster support disabled")
    return client.host.cluster


def _ranges(cluster: Cluster) -> list[tuple[int, int, str, Address]]:
    """A map that may be out of date would keep clients from asking a node that knows better."""
    if not cluster.serves([]):
        raise CommandError(NO_LEASE)
    return cluster.ranges()


@command("ASKING", arity=1, flags=FAST)
async def asking(client: Client) -> Status:
    """Have the node read the slot map again, as after an ASK redirection."""
    cluster = _cluster(client)
    if not client.nesting:
        await cluster.refresh()
    return OK


@command("READWRITE", arity=1, flags=FAST)
@command("READONLY", arity=1, flags=FAST)
def readonly(client: Client) -> Status:
    """Do nothing, since only a slot's owner serves it."""
    _cluster(client)
    return OK


@command("CLUSTER MYID", arity=2)
def myid(client: Client) -> str:
    """Get this node's id."""
    return _cluster(client).id


@command("CLUSTER KEYSLOT key", arity=3)
def keyslot(client: Client, key: bytes) -> int:
    """Get a key's slot."""
    _cluster(client)
    return key_slot(key)


@command("CLUSTER SLOTS", arity=2)
def slots(client: Client) -> list[object]:
    """List the ranges of slots, with their owners."""
    return [
        [first, last, [*address, owner, {}]]
        for first, last, owner, address in _ranges(_cluster(client))
    ]


@command("CLUSTER SHARDS", arity=2)
def shards(client: Client) -> list[object]:
    """List the nodes, with their ranges of slots."""
    cluster = _cluster(client)
    ranges = _ranges_by_owner(cluster)
    port = "tls-port" if client.host.configuration()["tls-cert"] else "port"
    return [
        {
            "slots": [end for ends in ranges[node.id] for end in ends],
            "nodes": [
                {"id": node.id, port: node.address.port}
                | {"ip": node.address.host, "endpoint": node.address.host}
                | {"role": "master", "replication-offset": 0, "health": "online"}
            ],
        }
        for node in cluster.layout().nodes
    ]


@command("CLUSTER NODES", arity=2)
def nodes(client: Client) -> Verbatim:
    """List the nodes, a line each."""
    cluster = _cluster(client)
    layout, ranges = cluster.layout(), _ranges_by_owner(cluster)
    return Verbatim(
        "".join(
            f"{node.id} {node.address.host}:{node.address.port}@{node.address.port} "
            f"{'myself,' * node.is_self}master - 0 0 {layout.epoch} connected"
            + "".join(f" {first}-{last}" for first, last in ranges[node.id])
            + "\n"
            for node in layout.nodes
        )
    )


def _ranges_by_owner(cluster: Cluster) -> defaultdict[str, list[tuple[int, int]]]:
    ranges = defaultdict(list)
    for first, last, owner, _ in _ranges(cluster):
        ranges[owner].append((first, last))
    return ranges


@command("CLUSTER INFO", arity=2)
def info(client: Client) -> Verbatim:
    """Get the cluster's state, as this node sees it."""
    layout = _cluster(client).layout()
    fields = {
        "state": layout.state,
        "slots_assigned": SLOTS - layout.unserved_slots,
        "slots_ok": SLOTS - layout.unserved_slots,
        "slots_pfail": 0,
        "slots_fail": layout.unserved_slots,
        "known_nodes": len(layout.nodes),
        "size": sum(node.slots > 0 for node in layout.nodes),
        "current_epoch": layout.epoch,
        "my_epoch": layout.epoch,
        "settled": int(layout.is_settled),
    }
    return Verbatim("".join(f"cluster_{name}:{value}\r\n" for name, value in fields.items()))


@command("CLUSTER COUNTKEYSINSLOT slot", arity=3)
async def countkeysinslot(client: Client, slot: bytes) -> int:
    """Count a slot's keys, by a scan of all keys."""
    return sum([len(names) async for names in _keys_in(client, slot)])


@command("CLUSTER GETKEYSINSLOT slot count", arity=4)
async def getkeysinslot(client: Client, slot: bytes, count: bytes) -> list[bytes]:
    """List some of a slot's keys."""
    if integer(count) < 0:
        raise CommandError("ERR Invalid slot or number of keys")
    return [name async for names in _keys_in(client, slot) for name in names][: int(count)]


async def _keys_in(client: Client, slot: bytes) -> AsyncIterator[list[bytes]]:
    _cluster(client)
    if not 0 <= (number := integer(slot)) < SLOTS:
        raise CommandError("ERR Invalid slot")
    for names in visible_keys(client):
        yield [name for name in names if key_slot(name) == number]
        await asyncio.sleep(0)


@command("CLUSTER STATUS", arity=2)
def status(client: Client) -> bytes:
    """Get the nodes, their slots and their lag, as JSON. Only hotset has this."""
    return status_json(_cluster(client))


def status_json(cluster: Cluster) -> bytes:
    layout = cluster.layout()
    nodes = [vars(node) | {"address": str(node.address)} for node in layout.nodes]
    return msgspec.json.encode(vars(layout) | {"state": layout.state, "nodes": nodes})


@command("CLUSTER DRAIN", arity=2, flags=ADMIN | ALONE)
async def drain(client: Client) -> Status:
    """Begin to hand this node's slots and copies to the others. Only hotset has this."""
    await _cluster(client).drain()
    return OK


@command("CLUSTER DELIVER channel message [channel message ...]", arity=-4, flags=ADMIN | ALONE)
def deliver(client: Client, *words: bytes) -> Status:
    """Publish to this node's subscribers alone, for another node."""
    _cluster(client)
    if len(words) % 2:
        raise CommandError(SYNTAX_ERROR)
    for channel, message in zip(words[::2], words[1::2], strict=True):
        client.host.channels.publish(channel, message)
    return OK


@command("CLUSTER FETCH key", arity=3, keys=_THIRD, flags=ADMIN | READ | ALONE)
def fetch(client: Client, key: bytes) -> object:
    """Get a value with its kind and TTL, for another node's HTTP client."""
    _cluster(client)
    return client.db.get(key)


@command("CLUSTER RELAY key word [word ...]", arity=-4, keys=_THIRD, flags=ADMIN | WRITE | ALONE)
def relay(client: Client, key: bytes, verb: bytes, *words: bytes) -> tuple[bytes, bool]:
    """Run a memcached command on one key, for another node's client."""
    return _cluster(client).run_item(client, [verb, key, *words])
