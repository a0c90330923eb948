"""Reads an entry without its shard's lock, and without writing to anything that others read.

A reader takes a glimpse, copies the value out, and keeps the copy only if `confirm` finds that no
change to the shard began or ended meanwhile. Until then all that was read may be rubbish, so each
address and length is checked before it is used.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.buffer cimport Bytes, bytes_at, starts_with
from hotset.engine.clock cimport has_passed
from hotset.engine.digits cimport MAX_DIGITS, write_integer
from hotset.engine.entry cimport (
    PACKED, SPILLED, Entry, body_offset, database_of, deadline_of, held_length,
)
from hotset.engine.hashing cimport tag_of
from hotset.engine.heap cimport LARGEST_ENTRY
from hotset.engine.index cimport Bucket, home_of, slots_tagged
from hotset.engine.layout cimport READ_STRIPES, Key, Reads, Shard
from hotset.engine.lists cimport Handle, address_of
from hotset.engine.machine cimport acquire_fence, atomic_add, pop_lowest_bit, unlocked_read
from hotset.engine.sampling cimport HIT, MISS
from hotset.engine.shard cimport is_flushed, needs_touch
from hotset.engine.tap cimport tap_roll
from hotset.engine.value cimport number_in


cdef extern from "<sched.h>" nogil:
    int sched_getcpu()

cdef enum Sighting:
    SEEN
    ABSENT
    UNSURE  # the caller must take the lock

cdef enum:
    LONGEST_CHAIN = 4
    LONGEST_FIELDS = 32  # with every flag but SPILLED

cdef struct Head:  # a copy of all of an entry but its body
    Entry entry
    char fields[LONGEST_FIELDS]

cdef struct Glimpse:
    Head head
    Bytes raw  # the value's raw form, of at most LARGEST_ENTRY bytes
    uint32_t sequence
    char digits[MAX_DIGITS]


cdef inline const char* readable(const Shard* shard, Handle block) noexcept nogil:
    cdef size_t offset = <size_t>block << shard.heap.arena.shift
    if offset + LARGEST_ENTRY > shard.store.size:
        return NULL
    return address_of(&shard.heap.arena, block)


cdef inline Sighting examine(const Key* key, Handle candidate, Glimpse* glimpse) noexcept nogil:
    cdef const char* block = readable(key.shard, candidate)
    cdef const Entry* entry = &glimpse.head.entry
    if not block:
        return UNSURE
    memcpy(&glimpse.head, block, sizeof(Head))
    acquire_fence()  # the lengths must be the copy's, and not read again from the store
    cdef size_t offset = body_offset(entry.flags), length = held_length(entry)
    if entry.flags & SPILLED or offset + length > LARGEST_ENTRY or entry.key_length > length:
        return UNSURE
    if entry.key_length != key.name.length or database_of(entry) != key.database:
        return ABSENT
    glimpse.raw = bytes_at(block + offset + entry.key_length, length - entry.key_length)
    return SEEN if starts_with(block + offset, key.name) else ABSENT


cdef inline Sighting search(const Key* key, Glimpse* glimpse) noexcept nogil:
    cdef const Bucket* bucket = home_of(&key.shard.index, key.hashed)
    cdef uint64_t candidates
    cdef Sighting sighting
    cdef Handle handle
    for _ in range(LONGEST_CHAIN):
        candidates = slots_tagged(bucket, tag_of(key.hashed))
        while candidates:
            handle = unlocked_read(&bucket.entries[pop_lowest_bit(&candidates)])
            sighting = examine(key, handle, glimpse)
            if sighting != ABSENT:
                return sighting
        handle = unlocked_read(&bucket.overflow)
        if not handle:
            return ABSENT
        bucket = <const Bucket*>readable(key.shard, handle)
        if not bucket:
            break
    return UNSURE


cdef inline Sighting glance(const Key* key, Glimpse* glimpse) noexcept nogil:
    """A store of one shard promises exact order, so it always takes the lock."""
    cdef Shard* shard = key.shard
    cdef const Entry* entry = &glimpse.head.entry
    glimpse.sequence = unlocked_read(&shard.state.sequence)
    if glimpse.sequence % 2 or shard.store.shard_count == 1:
        return UNSURE
    acquire_fence()
    cdef Sighting sighting = search(key, glimpse)
    if sighting != SEEN:
        return sighting
    if (
        is_flushed(shard, entry)
        or needs_touch(shard, entry)
        or has_passed(&shard.store.clock, deadline_of(entry))
    ):
        return UNSURE
    if entry.flags & PACKED:
        glimpse.raw = bytes_at(
            glimpse.digits, write_integer(glimpse.digits, number_in(glimpse.raw))
        )
    return SEEN


cdef inline bint confirm(
    const Key* key, const Glimpse* glimpse, Sighting sighting, unsigned processor
) noexcept nogil:
    """Whether what was read still held. If so, it counts as a hit or a miss, as in `fetch`."""
    acquire_fence()
    if sighting == UNSURE or unlocked_read(&key.shard.state.sequence) != glimpse.sequence:
        return False
    cdef Reads* reads = &key.shard.store.state.reads[processor % READ_STRIPES]
    if sighting == SEEN:
        tap_roll(key, HIT, &glimpse.head.entry, atomic_add(&reads.hits, 1))
    else:
        tap_roll(key, MISS, NULL, atomic_add(&reads.misses, 1))
    return True
