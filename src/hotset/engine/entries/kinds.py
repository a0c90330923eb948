"""What a stored value's bytes mean."""

import re
from enum import IntEnum

import msgspec

_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")


class Kind(IntEnum):
    """Stored in four bits of each entry. The numbers are part of the layout and of files.

    15 is taken: it marks the entries that a batch is about to replace.
    """

    BYTES = 0
    TEXT = 1  # UTF-8
    INTEGER = 2  # the digits of a 64-bit integer
    JSON = 3
    PICKLE = 4  # which no network client can write


def is_integer(data: bytes) -> bool:
    """Whether it is the one canonical spelling of a 64-bit integer."""
    return bool(_INTEGER.fullmatch(data)) and -(2**63) <= int(data) < 2**63


def kind_of_json(text: bytes) -> tuple[bytes, Kind]:
    """How a JSON value is stored."""
    if text.startswith(b'"'):
        return msgspec.json.decode(text, type=str).encode(), Kind.TEXT
    return text, Kind.INTEGER if is_integer(text) else Kind.JSON


def is_of_kind(data: bytes, kind: Kind) -> bool:
    try:
        if kind in (Kind.TEXT, Kind.JSON):
            data.decode()
        if kind == Kind.JSON:
            msgspec.json.decode(data, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return False
    return kind != Kind.INTEGER or is_integer(data)
