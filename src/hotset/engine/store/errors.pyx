"""The exception for each way in which an operation on the store can fail."""

from hotset.engine.memory.pool cimport PAGE_SIZE
from hotset.engine.shards.transaction cimport (
    DONE, NOT_AN_INTEGER, OUT_OF_RANGE, TIMED_OUT, TOO_LARGE, UNREADABLE,
)

from hotset.errors import CounterOverflow, LockTimeout, NotAnInteger, StoreError, ValueTooLarge
from hotset.units import format_duration, format_size


cdef int check(const StoreView* store, Status status) except -1:
    if status == DONE:
        return 0
    if status == TOO_LARGE:
        raise ValueTooLarge(
            "the value is too large for the cache, whose whole room for entries is "
            f"{format_size(<size_t>store.limits.pool_pages * PAGE_SIZE)}"
        )
    if status == NOT_AN_INTEGER:
        raise NotAnInteger("value is not an integer or out of range")
    if status == OUT_OF_RANGE:
        raise CounterOverflow("increment or decrement would overflow")
    if status == TIMED_OUT:
        raise LockTimeout(
            f"another process has held part of the store for {format_duration(store.lock_timeout)};"
            " if it is stopped, resume it or end it"
        )
    if status == UNREADABLE:
        raise StoreError("the value cannot be decompressed: libzstd is missing, or memory is short")
    raise MemoryError("the process has no memory left for a copy of the value")
