"""Snapshots on the server's own disk, and entries on their way to or from a client's."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Future
from weakref import WeakKeyDictionary

from hotset.commands.dispatch.arguments import Options, integer
from hotset.commands.dispatch.client import Client
from hotset.commands.dispatch.peer import Peer
from hotset.commands.dispatch.results import OK, SYNTAX_ERROR, CommandError, Status, one_line
from hotset.commands.dispatch.table import (
    ADMIN,
    ALONE,
    FAST,
    FIRST,
    LOADING,
    NO_SCRIPT,
    READ,
    STORE,
    Family,
)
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


class PersistenceCommands:
    def __init__(self, manager: PersistenceManager | None) -> None:
        self._manager, self._started_at = manager, time.time()
        self._exports: WeakKeyDictionary[Peer, Iterator[bytes]] = WeakKeyDictionary()

    def _request_snapshot(self) -> Future[str | None]:
        if not self._manager:
            raise CommandError("ERR this server keeps nothing on disk; start it with --data-dir")
        return self._manager.request_snapshot()

    @command("SAVE", arity=1, flags=ADMIN | ALONE)
    async def save(self, client: Client) -> Status:
        """Write a snapshot, and reply when it is on the disk. Other clients go on."""
        if failure := await asyncio.shield(asyncio.wrap_future(self._request_snapshot())):
            raise CommandError(f"ERR the snapshot failed: {one_line(failure)}")
        return OK

    @command("BGSAVE [SCHEDULE]", arity=-1, flags=ADMIN | NO_SCRIPT)
    def bgsave(self, client: Client, *words: bytes) -> Status:
        """Begin a snapshot, or another after the one under way."""
        if list(Options(words)) not in ([], [b"schedule"]):
            raise CommandError(SYNTAX_ERROR)
        self._request_snapshot()
        return Status("Background saving started")

    @command("BGREWRITEAOF", arity=1, flags=ADMIN | NO_SCRIPT)
    def bgrewriteaof(self, client: Client) -> Status:
        """Shorten the append log, which a snapshot does."""
        self._request_snapshot()
        return Status("Background append only file rewriting started")

    @command("LASTSAVE", arity=1, flags=FAST | LOADING)
    def lastsave(self, client: Client) -> int:
        """Get the Unix time of the last snapshot, or else of the start."""
        return int(self._manager.snapshots.saved_at if self._manager else self._started_at)

    @command("EXPORT [NEXT]", arity=-1, flags=READ | ADMIN | ALONE)
    def export(self, client: Client, *words: bytes) -> bytes | None:
        """Get a snapshot's first or next records, or null at the end. Only hotset has this."""
        if list(Options(words)) not in ([], [b"next"]):
            raise CommandError(SYNTAX_ERROR)
        if not words:
            self._exports[client.peer] = Dumper(client.db.store)
        if (records := next(self._exports.get(client.peer, iter(())), None)) is None:
            self._exports.pop(client.peer, None)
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
    restorer = Restorer(client.db.store)
    restorer.queue([pack_entry(entry)])
    restorer.advance(1)
    if restorer.too_large:
        raise ValueTooLarge("the value is too large for the cache")
    return OK
