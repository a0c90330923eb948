"""Paces a primary's scan for the keys in use. One scan serves all of its replicas.

A replica must hear of a key before enough writes have come to evict it. So the scan goes round
several times for each turnover of the store. It also goes on with time, for a store that is only
read. It rests while nothing is read.
"""

import time

from hotset.engine.store.store import Store
from hotset.replication.uses import UseScan

_ROUNDS_PER_TURNOVER = 4
_ENTRIES_PER_SECOND = 100_000
_STEP_SECONDS = 0.15  # between steps while there are few writes, since each wakes every replica
_STEP_ENTRIES = 16_384  # about a millisecond
_LONGEST_STEP_ENTRIES = 4 * _STEP_ENTRIES


class UseReporter:
    def __init__(self, store: Store) -> None:
        self._store, self._scan = store, UseScan(store)
        self._stepped_at, self._offset = 0.0, 0
        self._entries, self._entry_bytes = 1, 1.0  # as of the last step
        self._relayed = 0
        self._round, self._uses = -1, 0  # the last round to begin, and the uses until then

    @property
    def rounds(self) -> int:
        return self._scan.rounds

    def note_relayed_uses(self) -> None:
        """This server has applied its own primary's report, which its replicas should hear of."""
        self._relayed += 1

    def report_if_due(self, offset: int) -> bytes:
        """`offset` is the feed's, which tells how much has been written."""
        seconds = time.monotonic() - self._stepped_at
        for_writes = _ROUNDS_PER_TURNOVER * (offset - self._offset) / self._entry_bytes
        if seconds < _STEP_SECONDS and for_writes < min(self._entries, _STEP_ENTRIES):
            return b""
        self._stepped_at, self._offset = time.monotonic(), offset
        statistics = self._store.statistics()
        self._entries = max(statistics.entries, 1)
        self._entry_bytes = max(statistics.size_bytes / self._entries, 1)
        if self._round != self.rounds:
            if (uses := statistics.hits + self._relayed) == self._uses:
                return b""
            self._round, self._uses = self.rounds, uses
        due = int(for_writes + seconds * _ENTRIES_PER_SECOND) + 1
        return self.report(min(due, _LONGEST_STEP_ENTRIES))

    def report(self, entries: int = _STEP_ENTRIES) -> bytes:
        """Take a step now. Reads change nothing under FIFO, so then there is nothing to tell."""
        report = self._scan.advance(entries)
        return b"" if self._store.header.policy == "fifo" else report
