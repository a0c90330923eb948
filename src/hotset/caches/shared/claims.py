"""Which process is loading which key of a named store.

A claim is the kernel's lock on one byte of the store's file, at the key's hash. So it ends the
moment its process dies, takes no room in the store, and cannot be evicted.

The lock belongs to an open file description, and not to a thread or a process. So a process opens
the file once for all its handles, and records which flight holds each claim. A forked child opens
it again: with the inherited description it would keep its parent's claims past the parent's death.
"""

import fcntl
import os
import struct
import threading
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from hotset.caches.loading import Flight

_FLOCK = struct.Struct("hhqqi4x")


class Claims:
    """All of a process's handles on one store share this, and so share their loads."""

    def __init__(self, path: Path) -> None:
        self.flights: dict[Any, Flight] = {}
        self._descriptor = -1
        self._descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
        self._holders: dict[int, Flight] = {}
        self._lock = threading.RLock()

    def __del__(self, close: Any = os.close) -> None:
        if self._descriptor >= 0:
            close(self._descriptor)

    def take(self, key_hash: int, flight: Flight) -> bool:
        """Claim a key for a flight, unless another process has it. Return whether it is claimed."""
        with self._lock:
            # First, so that no interruption can leave a lock that has no holder. An outdated
            # flight of this process hands the claim over.
            self._holders[key_hash] = flight
            try:
                self._set(fcntl.F_WRLCK, key_hash)
            except (BlockingIOError, PermissionError):
                del self._holders[key_hash]
                return False
        return True

    def release(self, key_hash: int, flight: Flight) -> None:
        with self._lock:
            # Just after a fork, the descriptor and its locks are still the parent's.
            if self._holders.get(key_hash) is flight and flight.process == os.getpid():
                self._set(fcntl.F_UNLCK, key_hash)
                del self._holders[key_hash]

    def release_orphans(self) -> None:
        """A load on an event loop that has stopped must not hold up other processes."""
        for key_hash, flight in self._holders.copy().items():
            if flight.is_orphaned:
                self.release(key_hash, flight)

    def _set(self, mode: int, key_hash: int) -> None:
        request = _FLOCK.pack(mode, os.SEEK_SET, key_hash >> 2, 1, 0)
        fcntl.fcntl(self._descriptor, fcntl.F_OFD_SETLK, request)

    def _separate(self) -> None:
        """Give a forked child an open file description of its own, which holds no claims."""
        inherited = self._descriptor
        self._descriptor = os.open(f"/proc/self/fd/{inherited}", os.O_RDWR)
        self._holders, self._lock = {}, threading.RLock()
        os.close(inherited)


_by_store: WeakValueDictionary[tuple[Path, bytes], Claims] = WeakValueDictionary()


def claims_on(path: Path, seed: bytes) -> Claims:
    """The seed tells a store from an earlier one of the same name."""
    return _by_store.get((path, seed)) or _by_store.setdefault((path, seed), Claims(path))


def _separate_all() -> None:
    for claims in list(_by_store.values()):
        claims._separate()


os.register_at_fork(after_in_child=_separate_all)
