"""The fixed window strategy: a count of hits, in a window that begins with the first of them."""

from struct import Struct

from hotset.caches.isolation import unix_time
from hotset.limits.records import FIXED_WINDOW, Records, name_of

_RECORD = Struct("dd")  # when the window ends, and the count, which no cost can overflow
_NO_WINDOW = 0.0, 0.0


def add(records: Records, key: str, seconds: float, cost: int) -> int:
    """Count a hit, and return the window's count."""
    name = name_of(FIXED_WINDOW, key)
    while True:
        old, now = records.read(name), unix_time()
        ends_at, count = _RECORD.unpack(old) if old else _NO_WINDOW
        if ends_at <= now:
            ends_at, count = now + seconds, 0.0
        elif ends_at > now + seconds:  # the clock was set back
            ends_at = now + seconds
        count += cost
        if records.swap(name, old, _RECORD.pack(ends_at, count), ends_at - now):
            return int(count)


def window(records: Records, key: str) -> tuple[float, int]:
    """When the window ends, and its count. One that is over ends now, and is empty."""
    record, now = records.read(name_of(FIXED_WINDOW, key)), unix_time()
    ends_at, count = _RECORD.unpack(record) if record else _NO_WINDOW
    return (ends_at, int(count)) if ends_at > now else (now, 0)
