"""What a primary sends to one replica: the feed, with a snapshot of what it lacks mixed in.

A snapshot's frame is read after the writes that go before it, so those that follow can only bring
it up to date. The replica is whole once it has every write up to the snapshot's end.

A replica may also take use reports, which uses.pyx explains. It answers each with the keys that it
lacks, and those are sent again. So are the keys that it lacked when they were patched or postponed:
see resends.py. They go in one batch with every write until they were read, so the replica's clients
never see a value that is ahead of the others. For a replica that lags, they are read at once and
kept until it has come that far.

A replica that reads only format 1 loses a patched key unless the same batch resends it. So such a
batch runs to the feed's end, and keys are read until no other was patched meanwhile.
"""

import math
import time
from itertools import islice
from typing import NamedTuple

from hotset.commands.services.peers import Address, BatchRequest, ReplicaStatus, SyncRequest
from hotset.engine.hash_slots import SlotSet
from hotset.engine.store.store import Store
from hotset.persistence.dumper import Dumper
from hotset.persistence.filters import in_slots, keys_changed_in_part
from hotset.replication.feed import Feed
from hotset.replication.format_1 import in_format_1
from hotset.replication.resends import Key, Resends
from hotset.replication.uses import missing_records, report_on

# Each keeps the event loop for about a millisecond.
_FEED_BYTES_PER_BATCH = 1024 * 1024
_FRAMES_PER_BATCH = 4
# Of values that are patched, and of those that are resent. A replica holds its store meanwhile.
_VALUE_BYTES_PER_BATCH = 16 * 1024 * 1024
# Of writes, and again of values, that a batch in format 1 may grow by to resend its own keys.
_CATCH_UP_BYTES = 64 * 1024 * 1024
_CATCH_UP_ROUNDS = 64
_MOST_REPORT_BYTES = 4 * 1024 * 1024  # that wait for a slow replica
# A replica that is too small for the keys in use would ask for them without end.
_RESENT_BYTES_PER_SECOND = 8 * 1024 * 1024


class _KeysRead(NamedTuple):
    """Records of keys, which were read between two offsets of the feed."""

    records: bytes
    start: int
    end: int


class Stream:
    """`unacked_keys` are those that the replica's last stream left to be resent."""

    def __init__(
        self,
        request: SyncRequest,
        address: Address,
        feed: Feed,
        store: Store,
        unacked_keys: list[Key],
    ) -> None:
        self.name, self.address, self.wanted = request.name, address, request.wanted
        self._feed, self._began_at = feed, feed.pull()
        feed.open()
        self._feed_id = feed.id
        self.is_resumed = request.feed_id == feed.id and feed.has(request.offset)
        self.sent = self.acked = request.offset if self.is_resumed else feed.offset
        # The groups of which it has acked a complete copy.
        self.whole = request.whole & request.wanted if self.is_resumed else frozenset()
        self.heard_at = time.monotonic()
        self._takes_all = not request.node_id  # with all databases, and their flushes
        self._wanted, self._kept = SlotSet(self.wanted), SlotSet(self.whole)
        self._missing = SlotSet(self.wanted - self.whole)
        self._dumper = Dumper(store) if self.whole != self.wanted else None
        self._whole_at = self.sent
        self.takes_reports = self.takes_format_1 = False
        self._unacked_records = b""  # the last batch, unless it is in format 1
        self._resends = Resends()
        self._resends.add(unacked_keys if self.is_resumed else [], 0)
        self._keys_read: _KeysRead | None = None  # and not yet sent
        self._complete_at = 0  # it has acked all writes until here, with the keys that it lacked
        self._store, self._unsent_report, self._sent_report = store, bytearray(), b""
        self._missing_keys = b""  # a bitmap over the report that was sent
        self._allowance, self._allowed_at = 0.0, -math.inf  # in bytes, for sending keys again

    @property
    def is_broken(self) -> bool:
        return self._feed_id != self._feed.id or not self._feed.has(self.sent)

    @property
    def has_news(self) -> bool:
        has_records = self.whole != self.wanted or self.sent != self._feed.offset
        has_keys = bool(self._missing_keys) or self._resends.are_waiting
        return has_records or has_keys or bool(self._unsent_report) or self.is_broken

    @property
    def has_acked_reports(self) -> bool:
        return not (self._unsent_report or self._sent_report)

    @property
    def _is_whole(self) -> bool:
        return not self._dumper and self.sent >= self._whole_at

    def has_acked(self, offset: int) -> bool:
        return self._feed_id == self._feed.id and self._complete_at >= offset

    def unacked_keys(self) -> list[Key]:
        """Those that it may lack, if it applied the last batch and its answer was lost."""
        return self._resends.unacked() + keys_changed_in_part(self._unacked_records)

    def ack(self, request: BatchRequest) -> None:
        """It has applied all that was sent."""
        records, self._unacked_records = self._unacked_records, b""
        self._resends.add(keys_changed_in_part(records, request.unapplied), self.acked)
        self.acked, self.heard_at = self.sent, time.monotonic()
        self._complete_at = self._resends.ack(self.acked)
        if self._is_whole:
            self.whole = self.wanted
        self.takes_format_1 = request.format_version < 2
        self.takes_reports = request.missing_keys is not None
        self._missing_keys = request.missing_keys or b""
        if not self._missing_keys:
            self._sent_report = b""

    def add_report(self, report: bytes) -> None:
        """The groups that a snapshot has yet to bring are left out, since it reports on them."""
        if self.takes_reports and len(self._unsent_report) < _MOST_REPORT_BYTES:
            if not self._dumper:
                self._unsent_report += self._filter(report, self._wanted)
            elif self.whole:
                self._unsent_report += self._filter(report, self._kept)

    def next_batch(self) -> tuple[int, bool, bytes, bytes]:
        """An offset, whether the replica is whole there, the records, and a use report."""
        writes = self._take_writes(self._end_of_batch(_FEED_BYTES_PER_BATCH))
        if self.takes_format_1 and self._resends.are_waiting:
            writes += self._take_writes(self._end_of_batch(_CATCH_UP_BYTES))
        resent, later_writes = self._take_keys()
        if self.takes_format_1:
            later_writes += self._take_keys_changed_meanwhile()
        if not self._keys_read:
            self._resends.note_sent()
        if self.takes_format_1:  # a key may expire on the way, with the deadline that was read
            self._resends.add(keys_changed_in_part(later_writes), self.acked)
        frames = self._take_frames()
        report = self._sent_report = bytes(self._unsent_report)
        self._unsent_report.clear()
        if self.takes_reports:
            self._sent_report += report_on(self._store, frames)
            # These are not kept, so a key that the replica cannot hold is not sent over and over.
            report = self._sent_report + report_on(self._store, resent)
        records = b"".join((writes, resent, later_writes, frames))
        if self.takes_format_1:
            records = in_format_1(self._store, records)
        else:
            self._unacked_records = records
        return self.sent, self._is_whole and not self.is_broken, records, report

    def _end_of_batch(self, size: int) -> int:
        """A replica copies a patched value once for each batch, however many patches it has."""
        end, patched_bytes, patched = self.sent, 0, set[Key]()
        limit = min(self._keys_read.start if self._keys_read else self._feed.offset, end + size)
        while end < limit and (patched_bytes < _VALUE_BYTES_PER_BATCH or self.takes_format_1):
            records, _, lengths = self._feed.batch_at(end)
            end += len(records)
            patched_bytes += sum(length for key, length in lengths.items() if key not in patched)
            patched.update(lengths)
        return end

    def _take_writes(self, end: int) -> bytes:
        pieces = []
        while self.sent < end:
            records = self._feed.batch_at(self.sent).records
            # Earlier writes to a missing group would bring back keys only for a while.
            groups = self._kept if self.sent < self._began_at else self._wanted
            pieces.append(self._filter(records, groups))
            self.sent += len(records)
        writes = b"".join(pieces)
        if self.takes_format_1:
            self._resends.add(keys_changed_in_part(writes), self.acked)
        return writes

    def _take_keys(self) -> tuple[bytes, bytes]:
        """Records of the keys that it lacks, and the writes until they were read.

        It gets neither until it has been sent the writes that came before.
        """
        missing, self._missing_keys = self._missing_keys, b""
        read = self._keys_read = self._keys_read or self._read_keys(missing)
        if not read or self.sent != read.start or self.is_broken:
            return b"", b""
        self._keys_read = None
        return read.records, self._take_writes(read.end)

    def _read_keys(self, missing: bytes) -> _KeysRead | None:
        """The keys that a use report found missing are not worth adding to a replica's lag."""
        start = self._feed.offset
        if not (self._resends.are_waiting or (missing and self.sent == start)):
            return None
        records = self._missing_records(missing) if missing and self.sent == start else b""
        records += self._resends.read(self._store, _VALUE_BYTES_PER_BATCH)
        return _KeysRead(self._filter(records, self._wanted), start, self._feed.pull())

    def _take_keys_changed_meanwhile(self) -> bytes:
        """Other threads and processes go on patching while keys are read."""
        records = bytearray()
        for _ in range(_CATCH_UP_ROUNDS):
            if self._keys_read or not self._resends.are_waiting or len(records) > _CATCH_UP_BYTES:
                break
            records += b"".join(self._take_keys())
        return bytes(records)

    def _missing_records(self, missing: bytes) -> bytes:
        now, rate = time.monotonic(), _RESENT_BYTES_PER_SECOND
        allowance = min(self._allowance + (now - self._allowed_at) * rate, rate)
        records = missing_records(self._store, self._sent_report, missing, int(allowance))
        self._allowance, self._allowed_at = allowance - len(records), now
        return records

    def _take_frames(self) -> bytes:
        if not self._dumper:
            return b""
        frames = list(islice(self._dumper, _FRAMES_PER_BATCH))
        if len(frames) < _FRAMES_PER_BATCH:
            self._dumper, self._whole_at = None, self._feed.pull()
        return b"".join(self._filter(frame, self._missing) for frame in frames)

    def describe(self) -> ReplicaStatus:
        acked, feed = self.acked, self._feed
        is_whole = self.whole == self.wanted
        return ReplicaStatus(self.address, is_whole, acked, feed.offset - acked, feed.age_at(acked))

    def _filter(self, records: bytes, groups: SlotSet) -> bytes:
        return records if self._takes_all else in_slots(records, groups)
