"""The slow log: the latest requests that took longer than a setting allows."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

# These bound the log's memory, as in Redis.
_MOST_WORDS = 32
LONGEST_WORD = 128


class SlowEntry(NamedTuple):
    id: int
    unix_time: int
    microseconds: int
    words: list[bytes]
    address: str
    name: str


class SlowLog:
    """Any thread may call it."""

    def __init__(self) -> None:
        self._entries: deque[SlowEntry] = deque()
        self._ids = itertools.count()
        self._lock = threading.Lock()

    def add(self, words: Sequence[bytes], nanoseconds: int, address: str, name: str) -> None:
        shown = [shortened(word) for word in words[:_MOST_WORDS]]
        if len(words) > _MOST_WORDS:
            shown[-1] = b"... (%d more arguments)" % (len(words) - _MOST_WORDS + 1)
        with self._lock:
            number, microseconds = next(self._ids), nanoseconds // 1000
            self._entries.appendleft(
                SlowEntry(number, int(time.time()), microseconds, shown, address, name)
            )

    def entries(self) -> list[SlowEntry]:
        """The newest first."""
        with self._lock:
            return list(self._entries)

    def limit(self, length: int) -> None:
        with self._lock:
            self._entries = deque(itertools.islice(self._entries, length), length)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def shortened(word: bytes, longest: int = LONGEST_WORD) -> bytes:
    if len(word) <= longest:
        return word
    return b"%b... (%d more bytes)" % (word[:longest], len(word) - longest)
