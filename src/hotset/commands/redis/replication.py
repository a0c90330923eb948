"""Replicas: becoming one, feeding them, and waiting for them."""

import math

from hotset.commands.dispatch.arguments import integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, CommandError, Status
from hotset.commands.dispatch.table import (
    ADMIN,
    ALONE,
    FAST,
    LOADING,
    NO_SCRIPT,
    READ,
    Family,
    Flag,
)
from hotset.commands.services.peers import (
    HOST_NAME,
    Address,
    BatchRequest,
    Replication,
    SyncRequest,
)
from hotset.engine.hash_slots import GROUPS

family = Family("replication")
family.container("FOLLOW", "Copy this server, as its replicas do. Only hotset has this.")
command = family.command


class ReplicationCommands:
    def __init__(self, replication: Replication) -> None:
        self._replication = replication

    @command("SLAVEOF host port", arity=3, flags=ADMIN | ALONE | LOADING)
    @command("REPLICAOF host port", arity=3, flags=ADMIN | ALONE | LOADING)
    async def replicaof(self, client: Client, host: bytes, port: bytes) -> Status:
        """Become a copy of another hotset server, or with NO ONE a primary again."""
        if client.limits.is_in_cluster:
            raise CommandError("ERR REPLICAOF not allowed in cluster mode.")
        primary = None
        if (host.lower(), port.lower()) != (b"no", b"one"):
            primary = Address(_name(host), _port(port))
        await self._replication.follow(primary)
        return OK

    @command("ROLE", arity=1, flags=FAST | NO_SCRIPT | LOADING)
    def role(self, client: Client) -> list[object]:
        """Say whether this is a primary or a replica, and how far it has come."""
        role = self._replication.role()
        if primary := role.primary:
            return ["slave", *primary.address, primary.state, primary.offset]
        replicas = [[*map(str, each.address), str(each.offset)] for each in role.replicas]
        return ["master", role.offset, replicas]

    @command("WAIT numreplicas timeout", arity=3, flags=Flag.BLOCKING)
    async def wait(self, client: Client, wanted: bytes, timeout: bytes) -> int:
        """Wait for replicas to have all writes so far, and count those that do."""
        count = integer(wanted)
        milliseconds = integer(timeout, "ERR timeout is not an integer or out of range")
        if milliseconds < 0:
            raise CommandError("ERR timeout is negative")
        if self._replication.role().primary:
            raise CommandError("ERR WAIT cannot be used with replica instances.")
        if client.nesting:  # no replica can have the writes of a transaction that is under way
            return 0
        return await self._replication.wait(client, count, milliseconds / 1000 or math.inf)

    @command(
        "FOLLOW START name port node feed offset wanted whole", arity=9, flags=ADMIN | READ | ALONE
    )
    async def start(self, client: Client, *words: bytes) -> tuple[str, bool, list[str]]:
        """Ask for groups of slots, from an offset if possible."""
        name, port, node, feed, offset, wanted, whole = words
        request = SyncRequest(
            name=_name(name),
            port=integer(port),
            node_id=node.decode("latin-1"),
            feed_id=feed.decode("latin-1"),
            offset=integer(offset),
            wanted=_groups(wanted),
            whole=_groups(whole),
        )
        return await self._replication.start_stream(client, request)

    @command("FOLLOW NEXT", arity=2, flags=Flag.BLOCKING | ADMIN | READ | ALONE)
    async def next_(self, client: Client) -> tuple[int, bool, bytes]:
        """Confirm the last records, and wait up to a second for more."""
        return (await self._replication.next_batch(client, BatchRequest()))[:3]

    @command(
        "FOLLOW BATCH format count [bitmap [bitmap ...]]",
        arity=-4,
        flags=Flag.BLOCKING | ADMIN | READ | ALONE,
    )
    async def batch(
        self, client: Client, version: bytes, count: bytes, *bitmaps: bytes
    ) -> tuple[int, bool, bytes, bytes]:
        """Like FOLLOW NEXT, and also learn which keys are in use, and ask for missing ones."""
        # The first `count` words are pieces of one bitmap, and the rest of another.
        first, rest = bitmaps[: integer(count)], bitmaps[integer(count) :]
        request = BatchRequest(integer(version), b"".join(first), b"".join(rest))
        return await self._replication.next_batch(client, request)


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
