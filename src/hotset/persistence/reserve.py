"""Disk space that is kept back, so that removals can still be saved once the disk is full.

It is held by a file without a name, so it is no part of the folder, and ends with the process.
"""

import os
import shutil
import tempfile
import threading
from pathlib import Path
from typing import BinaryIO


class Reserve:
    """Any thread may call it."""

    def __init__(self, folder: Path, size: int) -> None:
        self._folder, self.size = folder, size
        self._lock = threading.Lock()
        self._file: BinaryIO | None = None

    def take(self) -> bool:
        """Return whether the space is now held. It never takes more than half of what is free."""
        with self._lock:
            try:
                if not self._file and shutil.disk_usage(self._folder).free >= 2 * self.size:
                    self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                    os.posix_fallocate(self._file.fileno(), 0, self.size)
            except OSError:
                self._close()
            return self._file is not None

    def release(self) -> bool:
        """Return whether the space was held."""
        with self._lock:
            return self._close()

    def _close(self) -> bool:
        file, self._file = self._file, None
        if file:
            file.close()
        return file is not None
