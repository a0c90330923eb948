"""A snapshot's entry, as Python sees it."""

import time
from enum import IntEnum
from typing import NamedTuple

from hotset.errors import DataError

HOTTEST = 255

_LENGTH_PREFIX = 4


class KeyForm(IntEnum):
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
        if not self.is_compressed:
            return self.value
        import zstandard

        try:
            return zstandard.decompress(self.value[_LENGTH_PREFIX:])
        except zstandard.ZstdError as error:
            raise DataError(f"a compressed value is damaged: {error}") from None

    def has_expired(self) -> bool:
        return self.deadline is not None and self.deadline <= unix_milliseconds()


def unix_milliseconds() -> int:
    return time.time_ns() // 1_000_000
