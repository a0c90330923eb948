"""The sliding window counter strategy: the counts of the current window and the one before it.

Windows begin at multiples of their length on the system clock. The previous one counts by the
share of the current one that is still to come.
"""

from struct import Struct

from hotset.caches.isolation import unix_time
from hotset.limits.records import SLIDING_WINDOW, Records, name_of

_RECORD = Struct("ddd")  # the current window's number, the previous count and the current count


def acquire(records: Records, key: str, limit: int, seconds: float, cost: int) -> bool:
    """Count a hit if the limit has room for it, and return whether it had."""
    name = name_of(SLIDING_WINDOW, key)
    while True:
        old = records.read(name)
        number, elapsed = divmod(unix_time(), seconds)
        previous, current = _counts_in(old, number)
        left = seconds - elapsed
        if int(previous * left / seconds) + current + cost > limit:
            return False
        if records.swap(name, old, _RECORD.pack(number, previous, current + cost), left + seconds):
            return True


def windows(records: Records, key: str, seconds: float) -> tuple[int, float, int, float]:
    """The previous window's count and the seconds for which it still counts; then the current's."""
    record = records.read(name_of(SLIDING_WINDOW, key))
    number, elapsed = divmod(unix_time(), seconds)
    previous, current = _counts_in(record, number)
    left = seconds - elapsed
    return previous, left if previous else 0.0, current, left + seconds


def _counts_in(record: bytes | None, number: float) -> tuple[int, int]:
    """Those of the window before the one with this number, and of that one."""
    if record is None:
        return 0, 0
    its_number, previous, current = _RECORD.unpack(record)
    if its_number >= number:  # later only if the clock was set back
        return int(previous), int(current)
    return int(current) if its_number == number - 1 else 0, 0
