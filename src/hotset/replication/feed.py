"""A primary's recent writes as records, in batches, by offset.

Offsets never go back. When records are lost the feed gets a new id, and offsets under the old one
mean nothing any more. It is off until a replica asks.
"""

import secrets
import time
from typing import NamedTuple

from hotset.persistence.filters import patched_lengths
from hotset.persistence.journal_drain import Consumer
from hotset.replication.resends import Key
from hotset.replication.wakeups import Wakeup


class Batch(NamedTuple):
    records: bytes  # whole transactions
    taken_at: float
    patched_lengths: dict[Key, int]  # of the values that it patches, which a replica must copy


class Feed:
    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self._batches: dict[int, Batch] = {}  # by the offset of their start
        self.id = secrets.token_hex(20)
        self.is_open = False
        self.start = self.offset = 0
        self.grew = Wakeup()

    def open(self) -> None:
        if not self.is_open:
            self._consumer.start()
            self.is_open = True

    def close(self) -> None:
        if self.is_open:
            self._consumer.close()
        self._batches.clear()
        self.id, self.is_open, self.start = secrets.token_hex(20), False, self.offset
        self.grew.send()

    def pull(self) -> int:
        """Take all writes so far, and return the offset of their end."""
        records = self._consumer.take()[0] if self.is_open else b""
        if records is None:
            self.close()
        elif records:
            self._batches[self.offset] = Batch(records, time.monotonic(), patched_lengths(records))
            self.offset += len(records)
            self.grew.send()
        return self.offset

    def has(self, offset: int) -> bool:
        return offset == self.offset or offset in self._batches

    def batch_at(self, offset: int) -> Batch:
        return self._batches[offset]

    def age_at(self, offset: int) -> float:
        """For any thread."""
        batch = self._batches.get(max(offset, self.start))
        return time.monotonic() - batch.taken_at if batch else 0

    def forget_before(self, offset: int) -> None:
        while self._batches and self.start + len(self.batch_at(self.start).records) <= offset:
            self.start += len(self._batches.pop(self.start).records)
