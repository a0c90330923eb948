"""What a stored value's bytes mean."""

from enum import IntEnum


class Kind(IntEnum):
    """Stored in four bits of each entry. The numbers are part of the layout."""

    BYTES = 0
    TEXT = 1  # UTF-8
    INTEGER = 2  # the digits of a 64-bit integer
    JSON = 3
    PICKLE = 4  # which no network client can write
