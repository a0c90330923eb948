"""The kernel's locks on ranges of a file's bytes, which end when their process does.

They belong to an open file description, and not to a thread or a process. So a description never
conflicts with itself, and a forked child shares its parent's until it opens the file again.
"""

import fcntl
import os
import struct
from pathlib import Path
from typing import Any

_FLOCK = struct.Struct("hhqqi4x")


class ByteLocks:
    """One open file description. A range may lie beyond the file's end."""

    descriptor = -1

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)

    def __del__(self, close: Any = os.close) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            close(descriptor)

    close = __del__

    def try_lock(self, start: int, length: int = 1) -> bool:
        try:
            _request(self.descriptor, fcntl.F_OFD_SETLK, fcntl.F_WRLCK, start, length)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def unlock(self, start: int, length: int = 1) -> None:
        _request(self.descriptor, fcntl.F_OFD_SETLK, fcntl.F_UNLCK, start, length)

    def is_locked_elsewhere(self, start: int, length: int = 1) -> bool:
        """Whether another description has locked any of the range."""
        return first_locked_elsewhere(self.descriptor, start, length) is not None

    def reopen(self) -> None:
        """Change to a new description, which holds no locks."""
        inherited = self.descriptor
        self.descriptor = os.open(f"/proc/self/fd/{inherited}", os.O_RDWR)
        os.close(inherited)


def lock_shared(descriptor: int, byte: int) -> None:
    """Lock a byte that nobody locks exclusively."""
    _request(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, byte, 1)


def first_locked_elsewhere(descriptor: int, start: int, length: int) -> int | None:
    """The first byte of some lock that another description has in the range, if there is one."""
    reply = _request(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, start, length)
    mode, _, first, *_ = _FLOCK.unpack(reply)
    return None if mode == fcntl.F_UNLCK else int(first)


def _request(descriptor: int, command: int, mode: int, start: int, length: int) -> bytes:
    return fcntl.fcntl(descriptor, command, _FLOCK.pack(mode, os.SEEK_SET, start, length, 0))
