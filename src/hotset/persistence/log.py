"""The append log: the journal's changes, in order, on the disk.

The log is whole while the files lead from a snapshot to the present. A snapshot is taken while
writes go on, in three steps:

1. `rotate` begins a new log file, whose generation the snapshot shares;
2. the snapshot is written, and has each key as it was at some moment since then;
3. `cover_snapshot` syncs the log up to the present, and only then is the snapshot published.

A record gives a key's new value or deadline outright, so applying one that the snapshot already
reflects does no harm. The exception is a patch, which names the version of the value that it is
for: see patches.pyx. Replaying the new log over the snapshot therefore gives one consistent state.
Any other record that depended on what was there before, as an increment does, would break this.

A failed write is cut off, and is tried again once there is space for all that waits. Otherwise each
try would take the space that a snapshot needs.

A gap in the journal ends the log's wholeness. So does a failed fsync, since the kernel may have
dropped pages that it will never mention again. Nothing more is then written until a new log is
begun together with a new snapshot.
"""

import threading

from hotset.persistence.disk import FramedFile
from hotset.persistence.folder import Folder
from hotset.persistence.frames import HEADER_SIZE, Header, Purpose
from hotset.persistence.journal_drain import Consumer
from hotset.persistence.recovery import Recovered


class LogGap(OSError):
    """Changes were lost while a snapshot was being written, so it is of no use."""


class AppendLog:
    """Any thread may call it. A method that raises OSError may be called again later."""

    def __init__(
        self, folder: Folder, journal_drain: Consumer, store_id: bytes, recovered: Recovered
    ) -> None:
        self._folder, self._journal_drain, self._store_id = folder, journal_drain, store_id
        self._lock = threading.RLock()
        self._next_generation = recovered.generation
        self._file: FramedFile | None = None
        self._unwritten: tuple[bytes, int] | None = None
        self._is_dirty = False
        self._is_recording = self.is_whole = recovered.is_whole
        self._written = self._synced = self.rotated_at = 0  # marks
        self.size = recovered.log_bytes  # of all that recovery would read
        self._size_at_rotation = 0
        self._breaks = self._breaks_at_rotation = 0
        journal_drain.start()

    def flush(self, *, sync: bool) -> tuple[int, int]:
        """Return the marks up to which changes have been dealt with, and are safe."""
        with self._lock:
            if self._unwritten:
                self._folder.require_space(self.unwritten_bytes())
                self._write(*self._unwritten)
            self._write(*self._journal_drain.take())
            if sync:
                self._sync()
            return self._written, self._synced if self.is_whole else 0

    def unwritten_bytes(self) -> int:
        with self._lock:
            refused = self._unwritten[0] if self._unwritten else b""
            return len(refused) + self._journal_drain.untaken_bytes()

    def rotate(self) -> int:
        """Begin the log that a new snapshot will go with, and return their generation."""
        with self._lock:
            self.flush(sync=True)
            if not self._is_recording:
                self._journal_drain.start()
                self._open(Purpose.RESTARTED_LOG)
                self._is_recording = True
            elif not self._file or self._file.size > HEADER_SIZE:
                self._open(Purpose.LOG)
            self._size_at_rotation, self._breaks_at_rotation = self.size, self._breaks
            self.rotated_at = self._written
            return self._next_generation - 1

    def cover_snapshot(self) -> None:
        """Sync the log as far as a finished snapshot needs it. Raises LogGap if it has a gap."""
        with self._lock:
            self.flush(sync=True)
            if self._breaks != self._breaks_at_rotation:
                raise LogGap(
                    0,
                    "the store changes faster than the disk can follow, or its writers keep dying",
                )

    def end_snapshot(self, *, is_published: bool) -> None:
        with self._lock:
            if is_published:
                self.size -= self._size_at_rotation
                self.is_whole = self._breaks == self._breaks_at_rotation
            elif not self.is_whole:
                self._break()

    def abandon(self) -> None:
        """Drop the records that the disk will not take. Only a snapshot can then go on from it."""
        with self._lock:
            self._break()

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()
            self._file = None

    def _write(self, records: bytes | None, mark: int) -> None:
        if records is None:
            self._break()
            self._journal_drain.start()
        elif records and self._is_recording:
            self._unwritten = records, mark
            file = self._file or self._open(Purpose.LOG)
            before = file.size
            try:
                file.append(records)
            except OSError:
                self._retire(file)
                raise
            self._unwritten, self._is_dirty = None, True
            self.size += file.size - before
        self._written = mark

    def _sync(self) -> None:
        if self._file and self._is_dirty:
            try:
                self._folder.disk.sync(self._file.descriptor)
            except OSError:
                self._break()
                raise
        self._is_dirty = False
        if self._is_recording:
            self._synced = self._written

    def _open(self, purpose: Purpose) -> FramedFile:
        header = Header(purpose, self._next_generation, self._store_id)
        file = FramedFile(self._folder.disk, self._folder.file("log", header.generation), header)
        try:
            file.publish(stays_open=True)
        except OSError:
            file.close()
            if file.path.exists():  # only the folder's fsync failed
                self._next_generation += 1
                self._break()
            raise
        self.close()
        self._file, self._next_generation = file, header.generation + 1
        return file

    def _retire(self, file: FramedFile) -> None:
        """After a failed write. The next try is in a new file, in case this one is at a limit."""
        try:
            file.disk.truncate(file.descriptor, file.size)
            file.disk.sync(file.descriptor)
        except OSError:
            self._break()
            return
        self._is_dirty = False
        if file.size > HEADER_SIZE:
            self.close()

    def _break(self) -> None:
        self._is_recording = self.is_whole = False
        self._unwritten, self._is_dirty = None, False
        self._breaks += 1
        self.close()
