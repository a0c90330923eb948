"""Turns the journal into invalidations and notifications, for as long as anybody wants them.

A reactor catches up before it sends replies, so a client hears of its own writes no later than
their replies. PING catches up before it replies, so it follows the invalidations of all earlier
writes, whoever made them. The notifier's own thread passes on what other processes write.

Its reader has the journal's overflow, so nothing that the server itself does can overrun it.
"""

import logging
import threading

from hotset.commands.dispatch.client import Limits
from hotset.commands.services.channels import Channels
from hotset.commands.services.keyspace_events import notify
from hotset.commands.services.tracked_keys import Tracker
from hotset.engine.journal.changes import Change
from hotset.engine.journal.reader import Reader
from hotset.engine.store.store import Store

log = logging.getLogger("hotset.server")

# After a wake-up, so that a stream of writes does not pay for one each.
_REST_SECONDS = 0.0005


class ChangeNotifier:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._limits = limits
        self.reader = Reader(store, has_overflow=True)
        self.lock = threading.RLock()  # also guards the tracker
        self.channels = Channels(self.reconsider)
        self.tracker = Tracker(self.lock, self.catch_up, self.reconsider)
        self.gaps = 0
        self._event_classes = ""
        self._is_wanted = threading.Event()
        self._is_stopping = threading.Event()

    def configure(self, event_classes: str, max_tracked: int) -> None:
        with self.lock:
            self.catch_up()
            self._event_classes, self.tracker.limit = event_classes, max_tracked
            self.reconsider()

    def reconsider(self) -> None:
        with self.lock:
            is_wanted = bool(self.tracker or (self._event_classes and self.channels))
            if is_wanted and not self.reader.is_active:
                self.reader.start()
                self._is_wanted.set()
            elif self.reader.is_active and not is_wanted:
                self.reader.stop()
                self._is_wanted.clear()

    def invalidate_all(self) -> None:
        """Tell every tracking client to drop all of its keys."""
        with self.lock:
            self.tracker.invalidate_all()

    def catch_up(self) -> None:
        with self.lock:
            self.reader.drain(self._pass_on)

    def run(self) -> None:
        while not self._is_stopping.wait(_REST_SECONDS):
            if self._is_wanted.wait(1) and not self._is_stopping.is_set():
                self.reader.wait()
                self.catch_up()

    def stop(self) -> None:
        self._is_stopping.set()
        self._is_wanted.set()
        self.reader.wake()

    def _pass_on(self, changes: list[Change] | None) -> None:
        if changes is None:
            self.gaps += 1
            if self.gaps.bit_count() == 1:  # ever less often
                log.warning("lost track of changes, so all tracked keys are invalidated")
            self.tracker.invalidate_all()
            return
        if self.tracker:
            self.tracker.invalidate(changes)
        if self._event_classes and self.channels:
            if self._limits.owned:
                changes = [each for each in changes if self._limits.visible([each.key])]
            notify(self.channels, self._event_classes, changes)
