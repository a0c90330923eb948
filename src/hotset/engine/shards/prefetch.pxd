"""Pulls the memory that a key's operation will touch into the processor's cache.

Taking each step for a whole batch of keys overlaps their cache misses. No lock is held,
so whatever is read may be rubbish: it is used only for addresses to prefetch.
"""

from libc.stdint cimport uint64_t

from hotset.engine.base.hashing cimport tag_of
from hotset.engine.base.lists cimport Handle, address_of
from hotset.engine.base.machine cimport lowest_bit, prefetch
from hotset.engine.entries.entry cimport Entry
from hotset.engine.memory.pool cimport is_in_pool
from hotset.engine.shards.index cimport Bucket, cells_tagged, home_of
from hotset.engine.shards.shard cimport needs_touch
from hotset.engine.store.layout cimport Key


cdef enum:
    CACHE_LINE = 64
    LOOKAHEAD_STEPS = 2  # after the first; an overflow bucket takes one of them

cdef struct Prefetch:  # what was last prefetched; one or both are NULL
    const Bucket* bucket
    const Entry* entry
    bint will_touch  # as far as is known: the operation writes, or the entry needs a touch


cdef inline const char* fetch_ahead(const Key* key, Handle handle) noexcept nogil:
    """Prefetch a block, and return it if it is safe to read."""
    cdef size_t offset = <size_t>handle << key.shard.heap.arena.shift
    if not is_in_pool(&key.shard.store.pool, offset, CACHE_LINE):
        return NULL
    cdef const char* block = address_of(&key.shard.heap.arena, handle)
    prefetch(block)
    return block


cdef inline Prefetch begin_prefetch(const Key* key, bint writes) noexcept nogil:
    cdef const Bucket* home = home_of(&key.shard.index, key.hashed)
    prefetch(home)
    return Prefetch(home, NULL, writes)


cdef inline void look_further(const Key* key, Prefetch* ahead) noexcept nogil:
    cdef const char* block
    cdef uint64_t candidates
    if ahead.entry:
        ahead.will_touch = ahead.will_touch or needs_touch(key.shard, ahead.entry)
        if ahead.will_touch:  # which relinks the entries on either side
            fetch_ahead(key, ahead.entry.order.older)
            fetch_ahead(key, ahead.entry.order.newer)
        ahead.entry = NULL
    elif ahead.bucket:
        candidates = cells_tagged(ahead.bucket, tag_of(key.hashed))
        if not candidates:
            ahead.bucket = <const Bucket*>fetch_ahead(key, ahead.bucket.overflow)
            return
        block = fetch_ahead(key, ahead.bucket.entries[lowest_bit(candidates)])
        ahead.bucket, ahead.entry = NULL, <const Entry*>block
        if block:
            prefetch(block + CACHE_LINE)
            prefetch(block + 2 * CACHE_LINE)
