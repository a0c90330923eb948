"""Keeps a store's curve and hot keys up to date, for any of this process's threads."""

import os
import threading
import time
from weakref import WeakSet

from hotset.engine.store.geometry import PAGE_SIZE
from hotset.engine.store.header import Header
from hotset.engine.store.store import Store
from hotset.insight.curve import Capacity, Curve, estimate, no_curve
from hotset.insight.hot_keys import HotKey, HotKeys
from hotset.insight.miniatures import Miniatures
from hotset.insight.sample_reader import SampleReader

INTERVAL_SECONDS = 0.1
_HURRIED_SECONDS = 0.01
_CROWDED = 1 / 16  # of the ring, past which a whole interval might fill it

_analyzers: "WeakSet[Analyzer]" = WeakSet()


class Analyzer:
    def __init__(self, store: Store, *, curve: bool, hot_keys: bool) -> None:
        self._store, self._no_curve = store, None
        if curve and store.header.version < 2:  # its sampling ring has only this process's uses
            self._no_curve = no_curve(
                "This store is from a hotset without the curve. Make it anew."
            )
        self._model(store.header, curve=curve and not self._no_curve)
        self._hot_keys = HotKeys() if hot_keys else None
        self._reader = SampleReader(store)
        self._named_at = 0.0
        self._lock = threading.RLock()
        _analyzers.add(self)
        self.poll()

    def poll(self) -> float:
        """Take in what the store has recorded, and return the seconds until the next time."""
        # Never waits: just after a fork, the holder may be a thread that no longer exists.
        if not (lock := self._lock).acquire(blocking=False):
            return _HURRIED_SECONDS
        try:
            is_crowded = self._miniatures is not None and self._reader.fullness > _CROWDED
            self._drain_uses()
            if time.monotonic() - self._named_at > INTERVAL_SECONDS / 2:
                self._drain_names()
        finally:
            lock.release()
        return _HURRIED_SECONDS if is_crowded else INTERVAL_SECONDS

    def curve(self) -> Curve | None:
        with self._lock:
            self._drain_uses()
            return (
                estimate(self._miniatures, self._capacity) if self._miniatures else self._no_curve
            )

    def hot_keys(self, count: int) -> list[HotKey]:
        with self._lock:
            self._drain_names()
            return self._hot_keys.top(count) if self._hot_keys else []

    def reset(self) -> None:
        with self._lock:
            self._drain_uses()
            self._drain_names()
            self._hot_keys = self._hot_keys and HotKeys()
            if self._miniatures:
                self._miniatures.reset_counts()

    def _model(self, header: Header, *, curve: bool) -> None:
        usable_bytes = header.extent.pool_pages * PAGE_SIZE
        self._header = header
        self._capacity = Capacity(header.max_entries, header.max_bytes, usable_bytes)
        self._miniatures = (
            Miniatures(header.policy, header.max_entries, usable_bytes, 1000) if curve else None
        )

    def _drain_uses(self) -> None:
        if self._miniatures and (header := self._store.header) != self._header:
            self._model(header, curve=True)  # what it has seen was of another size or policy
        if self._miniatures:
            self._reader.drain_uses(self._miniatures)

    def _drain_names(self) -> None:
        if self._hot_keys:
            self._named_at = time.monotonic()
            self._hot_keys.add(self._reader.drain_names(), self._named_at)


def _renew_locks() -> None:
    for analyzer in _analyzers:
        analyzer._lock = threading.RLock()  # its holder may not have survived the fork


os.register_at_fork(after_in_child=_renew_locks)
