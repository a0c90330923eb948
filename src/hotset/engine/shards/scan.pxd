"""Scans a shard's live entries, a bucket at a time.

A whole scan gives each key that was there throughout exactly once, whatever happens between its
steps. A split only divides a bucket's range of cursors. A merge can join a range that the scan
has passed to one that it has not, and then the entries of the first are skipped.
"""

from libc.stdint cimport int64_t, uint32_t

from hotset.engine.base.machine cimport prefetch
from hotset.engine.entries.entry cimport Entry, entry_at
from hotset.engine.shards.index cimport (
    Bucket, Walk, filled, home_of, next_cursor, overflow_of, was_passed,
)
from hotset.engine.shards.shard cimport is_dead
from hotset.engine.store.layout cimport Shard


cdef inline bint is_in_scan(
    const Shard* shard, const Walk* walk, const Entry* entry
) noexcept nogil:
    """Whether a scan should give an entry that its walk has come to."""
    return not is_dead(shard, entry) and not was_passed(walk, entry)


cdef inline uint32_t end_walk(const Walk* walk, int64_t* budget) noexcept nogil:
    """Charge the budget for a finished walk, and return the next cursor, or zero at the end."""
    budget[0] -= max(walk.seen, 1u)
    return next_cursor(walk.index, walk.cursor)


cdef inline void prefetch_entries(const Shard* shard, uint32_t cursor, size_t reach) noexcept nogil:
    """Prefetch the start of each entry at a cursor, and what lies `reach` bytes into it."""
    cdef const Bucket* bucket = home_of(&shard.index, cursor)
    cdef const char* block
    cdef unsigned cell
    while bucket:
        for cell in range(filled(bucket)):
            block = <const char*>entry_at(&shard.heap.arena, bucket.entries[cell])
            prefetch(block)
            if reach:
                prefetch(block + reach)
        bucket = overflow_of(&shard.index, bucket)
