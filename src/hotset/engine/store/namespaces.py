"""Keeps all of a named store's users in one PID namespace and one time namespace.

A mutex records its holder by thread id, and an id means another thread in another PID namespace.
When a waiter with the holder's id is killed, the kernel takes the holder for dead and frees the
mutex, and two processes then change one shard. In another time namespace, the monotonic clock that
deadlines follow shows another time.

Each user therefore keeps a shared lock on one byte of the store's file, whose offset spells its
two namespaces. It takes that lock first, and then looks for a lock on any other such byte. So of
two that come at once, at least one sees the other. The locks end with their processes, so a
container that is started again finds none. An older hotset takes no such lock, and goes unseen.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from hotset.engine.store.byte_locks import first_locked_elsewhere, lock_shared

_IDS = 2**30  # the kernel numbers namespaces within a range that is narrower than this
_FIRST_BYTE = 2**62 + 2**61  # above the bytes that claims lock
_END = _FIRST_BYTE + _IDS * _IDS


class Namespaces(NamedTuple):
    """Their numbers. One that the kernel does not show is zero."""

    pid: int
    time: int

    @classmethod
    def of_this_process(cls) -> Self:
        return cls(_number_of("pid"), _number_of("time"))

    @property
    def byte(self) -> int:
        return _FIRST_BYTE + self.pid * _IDS + self.time

    def join(self, descriptor: int) -> None:
        """Record them on a store's file, for as long as this description of it is open."""
        if self.pid:
            lock_shared(descriptor, self.byte)

    def differing_from_users(self, descriptor: int) -> str | None:
        """The kind, "PID" or "time", in which some user of the store is apart from these."""
        for start, end in [(_FIRST_BYTE, self.byte), (self.byte + 1, _END)] if self.pid else []:
            if start < end and (byte := first_locked_elsewhere(descriptor, start, end - start)):
                return "time" if (byte - _FIRST_BYTE) // _IDS == self.pid else "PID"
        return None


def monotonic_offset_ns() -> int | None:
    """How far this process's monotonic clock is ahead of the machine's, or None if unknown."""
    if not _number_of("pid") or _number_of("time") != _number_of("time_for_children"):
        return None  # the file below is about its children
    with suppress(FileNotFoundError, PermissionError):
        _, seconds, nanoseconds, *_ = Path("/proc/self/timens_offsets").read_text().split()
        return int(seconds) * 10**9 + int(nanoseconds)
    return None if _number_of("time") else 0


def _number_of(kind: str) -> int:
    try:
        return Path("/proc/self/ns", kind).stat().st_ino % _IDS
    except (FileNotFoundError, PermissionError):
        return 0
