"""A snapshot's entry, as Python sees it."""

import sys
import time
from enum import IntEnum
from typing import NamedTuple

from hotset.engine.entries.kinds import Kind, is_of_kind
from hotset.errors import DataError
from hotset.text import escape_controls

HOTTEST = 255  # the highest rank

_LENGTH_PREFIX = 4
_LONGEST_SHOWN = 60


class KeyForm(IntEnum):
    """How a key's bytes become a Python object."""

    NAME = 0  # text if it is UTF-8
    BYTES = 1
    PICKLED = 2


class Entry(NamedTuple):
    key: bytes
    value: bytes
    kind: int = 0
    deadline: int | None = None  # in Unix milliseconds
    database: int = 0
    client_flags: int = 0
    rank: int = 0
    is_compressed: bool = False
    key_form: int = KeyForm.NAME

    def plain_value(self) -> bytes:
        """The value, decompressed. Raise DataError if it is damaged or not of its kind.

        A file's checksums show only that it is as it was written, and not that it is right.
        """
        value = _decompressed(self.value) if self.is_compressed else self.value
        if not is_of_kind(value, kind := Kind(self.kind)):
            key = escape_controls(self.key[:_LONGEST_SHOWN])
            raise DataError(f'the value of "{key}" is not of the kind {kind.name.lower()}')
        return value

    def has_expired(self) -> bool:
        return self.deadline is not None and self.deadline <= unix_milliseconds()


def unix_milliseconds() -> int:
    return time.time_ns() // 1_000_000


def _decompressed(stored: bytes) -> bytes:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    length, frame = int.from_bytes(stored[:_LENGTH_PREFIX], "little"), stored[_LENGTH_PREFIX:]
    decompressor = zstd.ZstdDecompressor()
    try:
        # One byte more than is expected shows a value that is too long, and bounds the memory.
        value = decompressor.decompress(frame, max_length=length + 1)
    except zstd.ZstdError as error:
        raise DataError(f"a compressed value is damaged: {error}") from None
    if len(value) != length or not decompressor.eof:
        raise DataError("a compressed value is damaged: it has another length than it is said to")
    return value
