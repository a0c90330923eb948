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
        if self.descriptor >= 0:
            close(self.descriptor)

    def try_lock(self, start: int, length: int = 1) -> bool:
        try:
            self._request(fcntl.F_OFD_SETLK, fcntl.F_WRLCK, start, length)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def unlock(self, start: int, length: int = 1) -> None:
        self._request(fcntl.F_OFD_SETLK, fcntl.F_UNLCK, start, length)

    def is_locked_elsewhere(self, start: int, length: int = 1) -> bool:
        """Whether another description has locked any of the range."""
        reply = self._request(fcntl.F_OFD_GETLK, fcntl.F_WRLCK, start, length)
        return bool(_FLOCK.unpack(reply)[0] != fcntl.F_UNLCK)

    def reopen(self) -> None:
        """Change to a new description, which holds no locks."""
        inherited = self.descriptor
        self.descriptor = os.open(f"/proc/self/fd/{inherited}", os.O_RDWR)
        os.close(inherited)

    def _request(self, command: int, mode: int, start: int, length: int) -> bytes:
        request = _FLOCK.pack(mode, os.SEEK_SET, start, length, 0)
        return fcntl.fcntl(self.descriptor, command, request)
