"""What a reader of the journal is told."""

from enum import IntEnum, auto
from typing import NamedTuple


class Cause(IntEnum):
    """As in causes.pxd. Most are named as Redis names its keyspace events."""

    SET = 0
    SET_KEEPING_TTL = auto()
    APPEND = auto()
    SETRANGE = auto()
    INCRBY = auto()
    INCRBYFLOAT = auto()
    COPY_TO = auto()
    RENAME_TO = auto()
    EXPIRE = auto()
    PERSIST = auto()
    DEL = auto()
    RENAME_FROM = auto()
    EXPIRED = auto()
    EVICTED = auto()
    FLUSHDB = auto()
    FLUSHALL = auto()


class Stored(NamedTuple):
    data: bytes
    kind: int
    client_flags: int


class Patched(NamedTuple):
    """The new value is the old one's first `head` bytes, `data`, and its last `tail` bytes."""

    head: int
    data: bytes
    tail: int


class Change(NamedTuple):
    sequence: int
    cause: Cause
    database: int
    key: bytes
    is_new: bool
    deadline: int | None  # on the store's clock
    author: int  # zero unless the writer gave one
    value: Stored | Patched | None  # only if a reader wants values, and there is a new one
