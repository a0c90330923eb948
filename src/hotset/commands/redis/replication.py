"""Replicas: becoming one, feeding them, and waiting for them."""

import math

from hotset.commands.dispatch.arguments import integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import ADMIN, ALONE, FAST, NO_SCRIPT, READ, Family, Flag
from hotset.commands.services.peers import HOST_NAME, Address, Wish
from hotset.engine.hash_slots import GROUPS

family = Family("replication")
family.container("FOLLOW", "Copy this server, as its replicas do. Only hotset has this.")
command = family.command


@command("SLAVEOF host port", arity=3, flags=ADMIN | ALONE)
@command("REPLICAOF host port", arity=3, flags=ADMIN | ALONE)
async def replicaof(client: Client, host: bytes, port: bytes) -> Status:
    """Become a copy of another hotset server, or with NO ONE a primary again."""
    if client.host.cluster:
        raise CommandError("ERR REPLICAOF not allowed in cluster mode.")
    primary = None
    if (host.lower(), port.lower()) != (b"no", b"one"):
        primary = Address(_name(host), _port(port))
    await client.host.replication.follow(primary)
    return OK


@command("ROLE", arity=1, flags=FAST | NO_SCRIPT)
def role(client: Client) -> list[object]:
    """Say whether this is a primary or a replica, and how far it has come."""
    role = client.host.replication.role()
    if primary := role.primary:
        return ["slave", *primary.address, primary.state, primary.offset]
    replicas = [[*map(str, each.address), str(each.offset)] for each in role.replicas]
    return ["master", role.offset, replicas]


@command("WAIT numreplicas timeout", arity=3, flags=Flag.BLOCKING)
async def wait(client: Client, wanted: bytes, timeout: bytes) -> int:
    """Wait for replicas to have all writes so far, and count those that do."""
    count = integer(wanted)
    milliseconds = integer(timeout, "ERR timeout is not an integer or out of range")
    if milliseconds < 0:
        raise CommandError("ERR timeout is negative")
    if client.host.replication.role().primary:
        raise CommandError("ERR WAIT cannot be used with replica instances.")
    if client.nesting:  # no replica can have the writes of a transaction that is under way
        return 0
    return await client.host.replication.wait(client, count, milliseconds / 1000 or math.inf)


@command(
    "FOLLOW START name port node feed offset wanted whole", arity=9, flags=ADMIN | READ | ALONE
)
async def start(client: Client, *words: bytes) -> tuple[str, bool, list[str]]:
    """Ask for groups of slots, from an offset if possible."""
    name, port, node, feed, offset, wanted, whole = words
    wish = Wish(
        name=_name(name),
        port=integer(port),
        node_id=node.decode("latin-1"),
        feed_id=feed.decode("latin-1"),
        offset=integer(offset),
        wanted=_groups(wanted),
        whole=_groups(whole),
    )
    return await client.host.replication.start_stream(client, wish)


@command("FOLLOW NEXT", arity=2, flags=Flag.BLOCKING | ADMIN | READ | ALONE)
async def next_(client: Client) -> tuple[int, bool, bytes]:
    """Confirm the last records, and wait up to a second for more."""
    return await client.host.replication.next_batch(client)


def _name(word: bytes) -> str:
    if not HOST_NAME.fullmatch(text := word.decode("latin-1")):
        raise CommandError("ERR that is no host's name")
    return text


def _port(word: bytes) -> int:
    if not 0 < (port := integer(word, "ERR Invalid master port")) < 2**16:
        raise CommandError("ERR Invalid master port")
    return port


def _groups(flags: bytes) -> frozenset[int]:
    if len(flags) != GROUPS:
        raise CommandError(f"ERR a set of slots is {GROUPS} bytes, one for each group")
    return frozenset(group for group, flag in enumerate(flags) if flag)
