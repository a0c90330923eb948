"""Pulls the memory that a key's operation will touch into the processor's cache.

Calling each stage for a whole batch of keys overlaps their cache misses. No lock is held,
so whatever is read may be rubbish: it is used only for addresses to prefetch.
"""

from libc.stdint cimport uint64_t

from hotset.engine.entry cimport Entry, entry_at
from hotset.engine.hashing cimport tag_of
from hotset.engine.index cimport Bucket, home_of, slots_tagged
from hotset.engine.layout cimport Key
from hotset.engine.lists cimport NO_HANDLE, Handle, address_of
from hotset.engine.machine cimport lowest_bit, prefetch


cdef enum:
    CACHE_LINE = 64


cdef inline void prefetch_bucket(const Key* key) noexcept nogil:
    prefetch(home_of(&key.shard.index, key.hashed))


cdef inline Handle prefetch_entry(const Key* key) noexcept nogil:
    """Return the entry that is probably the key's, or NO_HANDLE."""
    cdef Bucket* bucket = home_of(&key.shard.index, key.hashed)
    cdef uint64_t candidates = slots_tagged(bucket, tag_of(key.hashed))
    if not candidates:
        prefetch(address_of(&key.shard.heap.arena, bucket.overflow))
        return NO_HANDLE
    cdef Handle entry = bucket.entries[lowest_bit(candidates)]
    cdef char* address = address_of(&key.shard.heap.arena, entry)
    prefetch(address)
    prefetch(address + CACHE_LINE)
    prefetch(address + 2 * CACHE_LINE)
    return entry


cdef inline void prefetch_neighbours(const Key* key, Handle handle) noexcept nogil:
    """A hit relinks the entries on either side in the policy's order."""
    if (<size_t>handle << key.shard.heap.arena.shift) + sizeof(Entry) > key.shard.store.size:
        return
    cdef Entry* entry = entry_at(&key.shard.heap.arena, handle)
    prefetch(address_of(&key.shard.heap.arena, entry.order.older))
    prefetch(address_of(&key.shard.heap.arena, entry.order.newer))
