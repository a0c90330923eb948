"""Syncs from one primary, for some groups of slots or for all, and reconnects after any failure."""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from hotset.commands.dispatch.results import CommandError
from hotset.commands.services.peers import Address, PrimaryStatus
from hotset.engine.hash_slots import GROUPS
from hotset.errors import DataError, HotsetError
from hotset.persistence.frames import FORMAT_VERSION
from hotset.persistence.records import RecordCounts
from hotset.replication.link import Dialer, Link, Word, explain

log = logging.getLogger("hotset.cluster")

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.02, 1
_QUIET_SECONDS = 1  # a break that is shorter than this is not worth a warning
_WORD_BYTES = GROUPS  # as in FOLLOW START, so that any primary's limit on a value allows it


class Identity(NamedTuple):
    """How a server introduces itself to a primary."""

    name: str  # random, and in a cluster the node's id
    port: int


class Sink(Protocol):
    """Where records go. A snapshot comes between `begin` and `finish`."""

    async def begin(self, groups: frozenset[int]) -> None: ...

    def apply(self, records: bytes) -> bytes:
        """Apply a batch, and return the bitmap of its records whose keys must be sent whole."""

    def apply_report(self, report: bytes) -> bytes:
        """Apply a use report, and return the bitmap of its keys that are missing."""

    async def finish(self) -> None: ...


class Replica:
    """In a cluster, `node_id` is that of the node that is expected at the primary's address."""

    def __init__(
        self, dialer: Dialer, sink: Sink, own: Identity, primary: Address, node_id: str = ""
    ) -> None:
        self._dialer, self._sink, self._own = dialer, sink, own
        self.primary, self._node_id = primary, node_id
        self.lineage: Sequence[str] = ()  # the primary's name, its primary's, and so on
        self._wanted = self._whole = frozenset[int]()
        self._feed_id, self._offset = b"", 0
        self._state = "connecting"
        self._heard_at = time.monotonic()
        self._complaint = ""
        self._task: asyncio.Task[None] | None = None

    def want(self, groups: frozenset[int]) -> None:
        """Once this returns, no record of any other group is applied."""
        if groups != self._wanted:
            if self._task:
                self._task.cancel()
            self._wanted, self._whole = groups, self._whole & groups
            self._task = asyncio.create_task(self._run()) if groups else None

    def describe(self) -> PrimaryStatus:
        silence = time.monotonic() - self._heard_at
        return PrimaryStatus(self.primary, self._state, self._offset, silence, bool(self._whole))

    async def _run(self) -> None:
        while True:
            try:
                link = await self._dialer.open(self.primary)
                try:
                    await self._follow(link)
                finally:
                    link.close()
            except (OSError, HotsetError, MemoryError) as error:
                self._state, silence = "connecting", time.monotonic() - self._heard_at
                if silence > _QUIET_SECONDS and self._complaint != (cause := _explain(error)):
                    log.warning("cannot follow %s: %s", self.primary, cause)
                    self._complaint = cause
                await asyncio.sleep(min(max(silence, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS))

    async def _follow(self, link: Link) -> None:
        request = (
            self._node_id,
            self._feed_id,
            self._offset,
            _flags(self._wanted),
            _flags(self._whole),
        )
        feed_id, is_resumed, lineage = await link.call("FOLLOW", "START", *self._own, *request)
        self._feed_id, self.lineage = feed_id, [name.decode() for name in lineage]
        self._whole = self._whole if is_resumed else frozenset()
        if missing := self._wanted - self._whole:
            self._state = "sync"
            await self._sink.begin(missing)
        else:
            self._note_connected()
        batches, unapplied, missing_keys = _Batches(link), b"", b""
        while True:
            offset, is_whole, records, report = await batches.next(unapplied, missing_keys)
            if not (RecordCounts().add(records) and RecordCounts().add(report)):
                raise DataError("it sends records that only a newer hotset can read")
            unapplied = self._sink.apply(records)
            missing_keys = self._sink.apply_report(report) if report else b""
            self._offset, self._heard_at = offset, time.monotonic()
            if is_whole and self._whole != self._wanted:
                await self._sink.finish()
                self._whole = self._wanted
                self._note_connected()

    def _note_connected(self) -> None:
        if self._complaint or not self._node_id:
            log.info("following %s", self.primary)
        self._state, self._complaint = "connected", ""


class _Batches:
    """Asks with FOLLOW BATCH, or with FOLLOW NEXT if the primary is too old for that."""

    def __init__(self, link: Link) -> None:
        self._link, self._has_reports = link, True

    async def next(self, unapplied: bytes, missing_keys: bytes) -> tuple[int, bool, bytes, bytes]:
        if self._has_reports:
            first = _in_words(unapplied)
            words: list[Word] = [FORMAT_VERSION, len(first), *first, *_in_words(missing_keys)]
            try:
                offset, is_whole, records, report = await self._link.call("FOLLOW", "BATCH", *words)
                return offset, is_whole, records, report
            except CommandError as error:
                if "unknown subcommand" not in str(error):
                    raise
                self._has_reports = False
        offset, is_whole, records = await self._link.call("FOLLOW", "NEXT")
        return offset, is_whole, records, b""


def _in_words(bitmap: bytes) -> list[bytes]:
    return [bitmap[start : start + _WORD_BYTES] for start in range(0, len(bitmap), _WORD_BYTES)]


def _flags(groups: frozenset[int]) -> bytes:
    return bytes(group in groups for group in range(GROUPS))


def _explain(error: Exception) -> str:
    if isinstance(error, CommandError) and "unknown command" in str(error):
        return "it is no hotset server with replication. To copy a Redis, use hotset load --from."
    return explain(error)
