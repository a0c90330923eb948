"""What a primary sends to one replica: the feed, with a snapshot of what it lacks mixed in.

A snapshot's frame is read after the writes that go before it, so those that follow can only bring
it up to date. The replica is whole once it has every write up to the snapshot's end.
"""

import time
from itertools import islice

from hotset.commands.services.peers import Address, ReplicaStatus, SyncRequest
from hotset.engine.hash_slots import SlotSet
from hotset.engine.store.store import Store
from hotset.persistence.dumper import Dumper
from hotset.persistence.filters import in_slots
from hotset.replication.feed import Feed

# Each keeps the event loop for about a millisecond.
_FEED_BYTES_PER_BATCH = 1024 * 1024
_FRAMES_PER_BATCH = 4


class Stream:
    def __init__(self, request: SyncRequest, address: Address, feed: Feed, store: Store) -> None:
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

    @property
    def is_broken(self) -> bool:
        return self._feed_id != self._feed.id or not self._feed.has(self.sent)

    @property
    def has_news(self) -> bool:
        return self.whole != self.wanted or self.sent != self._feed.offset or self.is_broken

    @property
    def _is_whole(self) -> bool:
        return not self._dumper and self.sent >= self._whole_at

    def has_acked(self, offset: int) -> bool:
        return self._feed_id == self._feed.id and self.acked >= offset

    def ack(self) -> None:
        """It has applied all that was sent."""
        self.acked, self.heard_at = self.sent, time.monotonic()
        if self._is_whole:
            self.whole = self.wanted

    def next_batch(self) -> tuple[int, bool, bytes]:
        pieces, limit = [], self.sent + _FEED_BYTES_PER_BATCH
        while self.sent < min(self._feed.offset, limit):
            records = self._feed.records_at(self.sent)
            # Earlier writes to a missing group would bring back keys only for a while.
            groups = self._kept if self.sent < self._began_at else self._wanted
            pieces.append(self._filter(records, groups))
            self.sent += len(records)
        if self._dumper:
            frames = list(islice(self._dumper, _FRAMES_PER_BATCH))
            pieces += [self._filter(frame, self._missing) for frame in frames]
            if len(frames) < _FRAMES_PER_BATCH:
                self._dumper, self._whole_at = None, self._feed.pull()
        return self.sent, self._is_whole and not self.is_broken, b"".join(pieces)

    def describe(self) -> ReplicaStatus:
        acked, feed = self.acked, self._feed
        is_whole = self.whole == self.wanted
        return ReplicaStatus(self.address, is_whole, acked, feed.offset - acked, feed.age_at(acked))

    def _filter(self, records: bytes, groups: SlotSet) -> bytes:
        return records if self._takes_all else in_slots(records, groups)
