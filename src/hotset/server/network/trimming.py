"""Returns the memory of large requests and replies to the system, once a burst of them is over.

Freeing each buffer's pages at once would make every large reply fault them in again, which costs
several times the copy. So the allocator keeps them while they are in demand. But glibc would keep
them for ever: it returns only the top of a heap by itself, and only past a threshold that grows
with the blocks that it has seen. Other allocators need no help.
"""

import ctypes
import threading

_LEAST_TRIMMED = 1024**2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Setting a threshold stops glibc from raising either, so they are left at the most that it would.
_HIGHEST_MMAP_THRESHOLD = 32 * 1024**2
_TRIMMING_BLOCK = 100 * 1024  # freeing a smaller block does not make glibc look at the heap's top

_libc = ctypes.CDLL(None)
_lock = threading.Lock()  # the thresholds are the whole process's


class Trimmer:
    """Decides when a burst is over."""

    def __init__(self) -> None:
        self._highest = 0  # since the last trim

    def is_due(self, peak: int) -> bool:
        """`peak` is the most memory that buffers took since this was last asked."""
        is_due = self._highest >= max(2 * peak, _LEAST_TRIMMED)
        self._highest = peak if is_due else max(self._highest, peak)
        return is_due


def trim_heap() -> None:
    """Each thread must call it, since `malloc_trim` leaves the top of a thread's own heap alone."""
    if not hasattr(_libc, "malloc_trim"):
        return
    with _lock:
        _libc.mallopt(_M_MMAP_THRESHOLD, _HIGHEST_MMAP_THRESHOLD)
        _libc.mallopt(_M_TRIM_THRESHOLD, 0)
        bytearray(_TRIMMING_BLOCK)
        _libc.malloc_trim(0)
        _libc.mallopt(_M_TRIM_THRESHOLD, 2 * _HIGHEST_MMAP_THRESHOLD)
