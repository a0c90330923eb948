"""Snapshots on the server's own disk, and entries on their way to or from a client's."""

import asyncio
import time

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, one_line
from hotset.commands.dispatch.table import ADMIN, ALONE, FAST, FIRST, NO_SCRIPT, READ, STORE, Family
from hotset.engine.entries.kinds import Kind, is_of_kind
from hotset.errors import ValueTooLarge
from hotset.persistence.dumper import Dumper
from hotset.persistence.entries import Entry
from hotset.persistence.filters import in_slots
from hotset.persistence.manager import PersistenceManager
from hotset.persistence.records import pack_entry
from hotset.persistence.restorer import Restorer

_IMPORTED_KINDS = {kind.name.lower().encode(): kind for kind in Kind if kind != Kind.PICKLE}

command = Family("server").command


def _persistence(client: Client) -> PersistenceManager:
    if not (persistence := client.host.persistence):
        raise CommandError("ERR this server keeps nothing on disk; start it with --data-dir")
    if persistence.is_loading:
        raise CommandError(client.host.obstacle(writes=False))
    return persistence


@command("SAVE", arity=1, flags=ADMIN | ALONE)
async def save(client: Client) -> Status:
    """Write a snapshot, and reply when it is on the disk. Other clients go on."""
    if failure := await asyncio.shield(
        asyncio.wrap_future(_persistence(client).request_snapshot())
    ):
        raise CommandError(f"ERR the snapshot failed: {one_line(failure)}")
    return OK


@command("BGSAVE [SCHEDULE]", arity=-1, flags=ADMIN | NO_SCRIPT)
def bgsave(client: Client, *words: bytes) -> Status:
    """Begin a snapshot, or another after the one under way."""
    if list(Options(words)) not in ([], [b"schedule"]):
        raise CommandError(SYNTAX_ERROR)
    _persistence(client).request_snapshot()
    return Status("Background saving started")


@command("BGREWRITEAOF", arity=1, flags=ADMIN | NO_SCRIPT)
def bgrewriteaof(client: Client) -> Status:
    """Shorten the append log, which a snapshot does."""
    _persistence(client).request_snapshot()
    return Status("Background append only file rewriting started")


@command("LASTSAVE", arity=1, flags=FAST)
def lastsave(client: Client) -> int:
    """Get the Unix time of the last snapshot, or else of the start."""
    persistence = client.host.persistence
    return int(
        persistence.snapshots.saved_at
        if persistence
        else time.time() - client.host.activity().uptime
    )


@command("EXPORT [NEXT]", arity=-1, flags=READ | ADMIN | ALONE)
def export(client: Client, *words: bytes) -> bytes | None:
    """Get the first or the next records of a snapshot, or null at the end. Only hotset has this."""
    if list(Options(words)) not in ([], [b"next"]):
        raise CommandError(SYNTAX_ERROR)
    if not words:
        client.peer.export = Dumper(client.db.store)
    if (records := next(client.peer.export or iter(()), None)) is None:
        client.peer.export = None
    elif owned := client.limits.owned:
        return in_slots(records, owned)
    return records


@command("IMPORT key value kind flags unix-milliseconds", arity=6, keys=FIRST, flags=STORE)
def import_(
    client: Client, key: bytes, value: bytes, kind_name: bytes, flags: bytes, deadline: bytes
) -> Status:
    """Set a key with its kind, memcached flags and deadline (0 for none). Only hotset has it."""
    kind = _IMPORTED_KINDS.get(kind_name.lower())
    if kind is None or not is_of_kind(value, kind):
        raise CommandError("ERR the kind must be bytes, text, integer or json, and fit the value")
    if not 0 <= integer(flags) < 2**32 or integer(deadline) < 0:
        raise CommandError("ERR the flags or the deadline are out of range")
    entry = Entry(key, value, kind, int(deadline) or None, client.db.number, int(flags))
    loader = Restorer(client.db.store)
    loader.queue([pack_entry(entry)])
    loader.advance(1)
    if loader.too_large:
        raise ValueTooLarge("the value is too large for the cache")
    return OK
