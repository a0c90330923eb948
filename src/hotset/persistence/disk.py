"""Every way in which persistence changes a disk, so that a test can cut the power."""

import os
from contextlib import suppress
from pathlib import Path

from hotset.persistence.frames import Header, frame_head

DRAFT_SUFFIX = ".draft"


class Disk:
    def create(self, path: Path) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND | getattr(os, "O_BINARY", 0)
        return os.open(path, flags, 0o600)

    def write(self, descriptor: int, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(descriptor, rest) :]

    def sync(self, descriptor: int) -> None:
        getattr(os, "fdatasync", os.fsync)(descriptor)

    def truncate(self, descriptor: int, size: int) -> None:
        os.ftruncate(descriptor, size)

    def rename(self, old: Path, new: Path) -> None:
        old.replace(new)

    def remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def sync_folder(self, path: Path) -> None:
        if os.name != "posix":
            return
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class AtomicFile:
    """A file that is written under another name, and has its own only once it is published."""

    def __init__(self, disk: Disk, path: Path) -> None:
        self.disk, self.path, self.size = disk, path, 0
        self._draft = path.with_name(f"{path.name}.{os.urandom(4).hex()}{DRAFT_SUFFIX}")
        self.descriptor = disk.create(self._draft)
        self._is_open = True

    def write(self, data: bytes) -> None:
        self.disk.write(self.descriptor, data)
        self.size += len(data)

    def publish(self, *, stays_open: bool = False) -> None:
        self.disk.sync(self.descriptor)
        if not stays_open:
            self._close()
        self.disk.rename(self._draft, self.path)
        self.disk.sync_folder(self.path.parent)

    def close(self) -> None:
        """Close the file, and remove it unless it was published."""
        with suppress(OSError):
            self._close()
            self.disk.remove(self._draft)

    def _close(self) -> None:
        if self._is_open:
            self._is_open = False
            os.close(self.descriptor)


class FramedFile(AtomicFile):
    def __init__(self, disk: Disk, path: Path, header: Header) -> None:
        super().__init__(disk, path)
        try:
            self.write(header.pack())
        except OSError:
            self.close()
            raise

    def append(self, payload: bytes, *, is_last: bool = False) -> None:
        """Add a frame. If that fails, `size` is still the end of the last whole one."""
        self.write(frame_head(self.size, payload, is_last=is_last) + payload)
