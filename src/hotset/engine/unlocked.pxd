"""Reads an entry without its shard's lock, and without writing to anything that others read.

The entry is copied out between two looks at the shard's sequence number, and the copy counts
only if no change began or ended meanwhile. Until then all that was read may be rubbish, so
each address is checked before it is followed.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.clock cimport has_passed
from hotset.engine.entry cimport SPILLED, Entry, body_offset, database_of, deadline_of, has_key
from hotset.engine.hashing cimport tag_of
from hotset.engine.heap cimport LARGEST_ENTRY
from hotset.engine.index cimport Bucket, home_of, slots_tagged
from hotset.engine.layout cimport READ_STRIPES, Key, Reads, Shard
from hotset.engine.lists cimport Handle, address_of
from hotset.engine.machine cimport acquire_fence, atomic_add, pop_lowest_bit, unlocked_read
from hotset.engine.policy cimport can_skip_hit
from hotset.engine.sampling cimport HIT, MISS
from hotset.engine.shard cimport is_flushed
from hotset.engine.tap cimport tap_roll


cdef extern from "<sched.h>" nogil:
    int sched_getcpu()

cdef enum Sighting:
    SEEN
    ABSENT
    UNSURE  # the caller must take the lock

cdef enum:
    LONGEST_CHAIN = 4

cdef struct Copy:
    Entry entry
    char rest[LARGEST_ENTRY]


cdef inline const char* readable(const Shard* shard, Handle block) noexcept nogil:
    cdef size_t offset = <size_t>block << shard.heap.arena.shift
    if offset + sizeof(Copy) > shard.store.size:
        return NULL
    return address_of(&shard.heap.arena, block)


cdef inline bint copy_entry(const Shard* shard, Handle handle, Copy* copy) noexcept nogil:
    cdef const char* block = readable(shard, handle)
    if not block:
        return False
    memcpy(&copy.entry, block, sizeof(Entry))
    acquire_fence()  # the length must be the copy's, and not read again from the store
    cdef size_t size = body_offset(copy.entry.flags) + copy.entry.held_length
    if copy.entry.flags & SPILLED or size > LARGEST_ENTRY:
        return False
    memcpy(copy.rest, block + sizeof(Entry), size - sizeof(Entry))
    return copy.entry.key_length <= copy.entry.held_length


cdef inline Sighting search(const Key* key, Copy* copy) noexcept nogil:
    cdef const Bucket* bucket = home_of(&key.shard.index, key.hashed)
    cdef uint64_t candidates
    cdef Handle entry, overflow
    for _ in range(LONGEST_CHAIN):
        candidates = slots_tagged(bucket, tag_of(key.hashed))
        while candidates:
            entry = unlocked_read(&bucket.entries[pop_lowest_bit(&candidates)])
            if not copy_entry(key.shard, entry, copy):
                return UNSURE
            if database_of(&copy.entry) == key.database and has_key(NULL, &copy.entry, key.name):
                return SEEN
        overflow = unlocked_read(&bucket.overflow)
        if not overflow:
            return ABSENT
        bucket = <const Bucket*>readable(key.shard, overflow)
        if not bucket:
            break
    return UNSURE


cdef inline Sighting fetch_unlocked(const Key* key, Copy* copy) noexcept nogil:
    """Like `fetch`. A store of one shard promises exact order, so it always takes the lock."""
    cdef Shard* shard = key.shard
    cdef uint32_t sequence = unlocked_read(&shard.state.sequence)
    if sequence % 2 or shard.store.shard_count == 1:
        return UNSURE
    acquire_fence()
    cdef Sighting sighting = search(key, copy)
    if sighting == SEEN and (
        is_flushed(shard, &copy.entry)
        or not can_skip_hit(&shard.policy, copy.entry.mark)
        or has_passed(&shard.store.clock, deadline_of(&copy.entry))
    ):
        return UNSURE
    acquire_fence()
    if sighting == UNSURE or unlocked_read(&shard.state.sequence) != sequence:
        return UNSURE
    cdef Reads* reads = &shard.store.state.reads[<unsigned>sched_getcpu() % READ_STRIPES]
    if sighting == SEEN:
        tap_roll(key, HIT, &copy.entry, atomic_add(&reads.hits, 1))
    else:
        tap_roll(key, MISS, NULL, atomic_add(&reads.misses, 1))
    return sighting
