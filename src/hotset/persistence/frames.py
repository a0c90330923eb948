"""A file is a header and then frames. A frame holds whole transactions, and has two checksums.

The one over its own head tells a length that was damaged from a frame that was cut short. It is
seeded with the frame's offset, so a frame counts only in the place where it was written.
"""

import mmap
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Self

from hotset.errors import DataError
from hotset.persistence.records import RecordCounts

FORMAT_VERSION = 2
MAGIC = b"HOTSETDB"

_PREFIX = struct.Struct("<8sI")  # the same in every version
_HEADER = struct.Struct("<8sIIQ8s")
_CHECKSUM = struct.Struct("<I")
_MARK = b"\xf7HF"  # by which frames are found again after damage
_HEAD = struct.Struct("<3s?QI")
_MARKS = re.compile(re.escape(_MARK))

HEADER_SIZE = _HEADER.size + _CHECKSUM.size
_HEAD_SIZE = _HEAD.size + _CHECKSUM.size


class Purpose(IntEnum):
    SNAPSHOT = 1
    LOG = 2  # it goes on from the log before it
    RESTARTED_LOG = 3  # changes were lost before it, so it goes on only from its own snapshot


class Header(NamedTuple):
    purpose: Purpose
    generation: int = 0
    store_id: bytes = bytes(8)
    version: int = FORMAT_VERSION

    def pack(self) -> bytes:
        fields = _HEADER.pack(MAGIC, self.version, self.purpose, self.generation, self.store_id)
        return fields + _CHECKSUM.pack(zlib.crc32(fields))

    @classmethod
    def unpack(cls, path: Path, data: bytes) -> Self:
        if data.startswith(b"{"):
            raise Damage(path, 0, "it looks like JSON Lines, which only hotset load reads")
        if len(data) < _PREFIX.size or not data.startswith(MAGIC):
            raise Damage(path, 0, "it does not begin as hotset's files do")
        if (version := _PREFIX.unpack_from(data)[1]) > FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {version} at offset 8, and this hotset reads only up "
                f"to {FORMAT_VERSION}. Use a newer hotset, or move the file's folder away."
            )
        if len(data) < HEADER_SIZE or not _has_valid_checksum(data[:HEADER_SIZE], 0):
            raise Damage(path, 0, "its header fails its checksum")
        _, _, purpose, generation, store_id = _HEADER.unpack_from(data)
        if purpose not in tuple(Purpose):
            raise Damage(path, 12, "its header names no purpose")
        return cls(Purpose(purpose), generation, store_id, version)


class Damage(DataError):
    def __init__(self, path: Path, offset: int, problem: str) -> None:
        super().__init__(f"{path} is damaged at offset {offset}: {problem}")
        self.path, self.offset = path, offset


def frame_head(offset: int, payload: bytes, *, is_last: bool = False) -> bytes:
    fields = _HEAD.pack(_MARK, is_last, len(payload), zlib.crc32(payload))
    return fields + _CHECKSUM.pack(zlib.crc32(fields, offset & 0xFFFF_FFFF))


@dataclass
class Contents:
    """What is sound in a file, from its start."""

    path: Path
    header: Header
    data: memoryview
    end: int = HEADER_SIZE
    counts: RecordCounts = field(default_factory=RecordCounts)
    damage: Damage | None = None
    is_torn: bool = False  # the damage is only that the writing was cut short

    def payloads(self) -> Iterator[memoryview]:
        offset = HEADER_SIZE
        while offset < self.end:
            start = offset + _HEAD_SIZE
            offset = start + _HEAD.unpack_from(self.data, offset)[2]
            yield self.data[start:offset]

    def check(self) -> Iterator[int]:
        """Find `end` and any damage, giving each frame's size as it goes."""
        is_last, is_snapshot = False, self.header.purpose == Purpose.SNAPSHOT
        while self.end < len(self.data) and not (is_last or self.damage):
            start, length = self.end + _HEAD_SIZE, self._length_at(self.end)
            if length is None or not self._is_whole(self.end, length):
                self._fail("a frame is cut short, or fails its checksum")
                after = self.end + 1 if length is None else start + length
                self.is_torn = not (is_snapshot or self._goes_on(after))
            elif not self.counts.add(self.data[start : start + length], only_puts=is_snapshot):
                self._fail("a record is malformed, or of a sort that this hotset does not know")
            else:
                is_last, self.end = bool(self.data[self.end + len(_MARK)]), start + length
                yield _HEAD_SIZE + length
        if is_snapshot and not (is_last or self.damage):
            self._fail("it ends before its last frame")
        elif self.end < len(self.data) and not self.damage:
            self._fail("it goes on after its last frame")

    def _fail(self, problem: str) -> None:
        self.damage = Damage(self.path, self.end, problem)

    def _length_at(self, offset: int) -> int | None:
        head = self.data[offset : offset + _HEAD_SIZE]
        if len(head) < _HEAD_SIZE or not _has_valid_checksum(head, offset):
            return None
        return int(_HEAD.unpack_from(head)[2])

    def _is_whole(self, offset: int, length: int) -> bool:
        payload = self.data[offset + _HEAD_SIZE : offset + _HEAD_SIZE + length]
        checksum = _HEAD.unpack_from(self.data, offset)[3]
        return len(payload) == length and zlib.crc32(payload) == checksum

    def _goes_on(self, offset: int) -> bool:
        marks = _MARKS.finditer(self.data, min(offset, len(self.data)))
        return any(self._length_at(mark.start()) is not None for mark in marks)


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """Map a file and check its header. `Contents.check` checks its frames."""
    with path.open("rb") as file:
        header = Header.unpack(path, file.read(HEADER_SIZE))
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    contents = Contents(path, header, memoryview(memory))
    try:
        yield contents
    finally:
        with suppress(BufferError):  # a traceback holds a part; it is unmapped with that
            contents.data.release()
            memory.close()


def _has_valid_checksum(data: bytes | memoryview, offset: int) -> bool:
    (checksum,) = _CHECKSUM.unpack(data[-_CHECKSUM.size :])
    return bool(zlib.crc32(data[: -_CHECKSUM.size], offset & 0xFFFF_FFFF) == checksum)
