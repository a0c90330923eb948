"""Which process is loading which key of a named store.

A claim is the kernel's lock on one byte of the store's file, at the key's hash. So it ends the
moment its process dies, takes no room in the store, and cannot be evicted.

Each such lock slows every later one, so a process keeps only a few hundred. For a further claim it
locks the byte just long enough to record the claim in `overflow`. So whoever has locked a key's
byte must also look there. A process of an older hotset does not, and may load such a key as well.

A process opens the file once for all its handles, and records which flight holds each claim. A
forked child opens it again, or it would keep its parent's claims past the parent's death.
"""

import os
from contextlib import suppress
from pathlib import Path
from time import monotonic
from weakref import WeakValueDictionary

from hotset.caches.loading import Flight
from hotset.caches.loading.patching import real_lock
from hotset.caches.shared.overflow import Overflow
from hotset.engine.store.byte_locks import ByteLocks

MOST_BYTE_LOCKS = 256  # of one process; the kernel walks so many in a few microseconds
# The pause between searches for orphans, for each claim. It keeps their share of the time small.
_SEARCH_SECONDS = 0.00005


class Claims:
    """All of a process's handles on one store share this. `seed` is the store's."""

    def __init__(self, path: Path, seed: bytes) -> None:
        self.seed, self._has_ended = seed, False
        self._path, self._locks = path, ByteLocks(path)
        self._start()
        self._overflow.remove_unused_folder()  # which a process that died may have left

    def __del__(self) -> None:
        with suppress(Exception):  # it was never opened, or the interpreter is ending
            if not self._has_ended:
                self._overflow.remove_unused_folder()

    def end(self) -> None:
        """Close a retired store's file, whose memory the loads under way would otherwise keep."""
        with self._lock:
            if not self._has_ended:
                self._has_ended = True
                self._holders.clear()
                if not self._path.exists():  # or else the folder is the next store's
                    self._overflow.remove_unused_folder()
                self._locks.close()

    def _start(self) -> None:
        self._holders: dict[int, Flight] = {}
        self._overflow = Overflow(self._path, self._locks)
        self._lock = real_lock()
        self._search_at = 0.0

    def take(self, key_hash: int, flight: Flight) -> bool:
        """Claim a key for a flight, unless another process has it. Return whether it is claimed."""
        byte, overflow = _byte_of(key_hash), self._overflow
        with self._lock:
            if self._has_ended:  # since the caller chose these claims
                return False
            # First, so that no interruption can leave a lock that has no holder. An outdated
            # flight of this process hands the claim over.
            self._holders[key_hash] = flight
            if key_hash in overflow.held:
                return True
            if not self._locks.try_lock(byte) or overflow.is_held_elsewhere(key_hash):
                self.release(key_hash, flight)
                return False
            if len(self._holders) - len(overflow.held) > MOST_BYTE_LOCKS and overflow.add(key_hash):
                self._locks.unlock(byte)
        return True

    def release(self, key_hash: int, flight: Flight) -> None:
        with self._lock:
            # Just after a fork, the descriptor and its locks are still the parent's.
            if self._holders.get(key_hash) is flight and flight.process == os.getpid():
                self._overflow.discard(key_hash)
                self._locks.unlock(_byte_of(key_hash))
                del self._holders[key_hash]

    def release_orphans(self) -> None:
        """A load that hangs, or whose event loop has stopped, must not hold up other processes."""
        if (now := monotonic()) < self._search_at:
            return
        for key_hash, flight in self._holders.copy().items():
            if flight.is_orphaned or flight.overdue_at < now:
                self.release(key_hash, flight)
        self._search_at = now + len(self._holders) * _SEARCH_SECONDS

    def _separate(self) -> None:
        """Give a forked child an open file description of its own, which holds no claims."""
        if not self._has_ended:
            self._locks.reopen()
        self._start()


def _byte_of(key_hash: int) -> int:
    return key_hash >> 2


_by_store: WeakValueDictionary[tuple[Path, bytes], Claims] = WeakValueDictionary()


def claims_on(path: Path, seed: bytes) -> Claims:
    """The seed tells a store from an earlier one of the same name."""
    return _by_store.get((path, seed)) or _by_store.setdefault((path, seed), Claims(path, seed))


def remove_claims_of_the_dead(path: Path) -> None:
    """Remove the folder of a store's overflow claims, unless a process has one."""
    with suppress(OSError):
        Overflow(path, ByteLocks(path)).remove_unused_folder()


def _separate_all() -> None:
    for claims in list(_by_store.values()):
        claims._separate()


os.register_at_fork(after_in_child=_separate_all)
