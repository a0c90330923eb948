"""Seqlock reads: copy an entry out of a shard without taking its lock.

A writer makes the shard's sequence number odd before a change and even after it. A reader:

1. reads the number in `begin_read`, and falls back to the lock if it is odd;
2. finds the entry and copies its value, checking every address and length, since it may be
   reading rubbish;
3. reads the number again in `validate_read`, and keeps the copy only if it is unchanged.

A reader changes nothing in the shard, so hot keys move no cache lines between cores. Whatever
would need a change takes the lock instead: an entry that has expired or been flushed, or one that
its policy wants to move. So does a value that spills out of its block.

It would break if a writer changed a shard without marking it dirty, if a reader acted on the copy
before validating it, or if part of the mapping were unmapped, since stale handles are followed.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Bytes, bytes_at, starts_with
from hotset.engine.base.clock cimport has_passed
from hotset.engine.base.digits cimport MAX_DIGITS, write_integer
from hotset.engine.base.hashing cimport tag_of
from hotset.engine.base.lists cimport Handle, address_of
from hotset.engine.base.machine cimport acquire_fence, atomic_add, pop_lowest_bit, unlocked_read
from hotset.engine.entries.entry cimport (
    PACKED, SPILLED, Entry, body_offset, database_of, deadline_of, held_length,
)
from hotset.engine.entries.value cimport number_in
from hotset.engine.memory.heap cimport LARGEST_ENTRY
from hotset.engine.memory.pool cimport is_in_pool
from hotset.engine.sampling.ring cimport sample_numbered_use
from hotset.engine.sampling.spatial cimport HIT, MISS
from hotset.engine.shards.index cimport Bucket, cells_tagged, home_of
from hotset.engine.shards.shard cimport is_flushed, needs_touch
from hotset.engine.store.layout cimport READ_STRIPES, Key, Reads, Shard


cdef extern from "<sched.h>" nogil:
    int sched_getcpu()

cdef enum Lookup:
    FOUND
    ABSENT
    UNSURE  # the caller must take the lock

cdef enum:
    LONGEST_CHAIN = 4
    LONGEST_FIELDS = 32  # with every flag but SPILLED

cdef struct Head:  # a copy of all of an entry but its body
    Entry entry
    char fields[LONGEST_FIELDS]

cdef struct SeqlockRead:
    Head head
    Bytes raw  # the value's raw form, of at most LARGEST_ENTRY bytes
    uint32_t sequence
    char digits[MAX_DIGITS]


cdef inline const char* readable(const Shard* shard, Handle block) noexcept nogil:
    cdef size_t offset = <size_t>block << shard.heap.arena.shift
    if not is_in_pool(&shard.store.pool, offset, LARGEST_ENTRY):
        return NULL
    return address_of(&shard.heap.arena, block)


cdef inline Lookup examine(const Key* key, Handle candidate, SeqlockRead* read) noexcept nogil:
    cdef const char* block = readable(key.shard, candidate)
    cdef const Entry* entry = &read.head.entry
    if not block:
        return UNSURE
    memcpy(&read.head, block, sizeof(Head))
    acquire_fence()  # the lengths must be the copy's, and not read again from the store
    cdef size_t offset = body_offset(entry.flags), length = held_length(entry)
    if entry.flags & SPILLED or offset + length > LARGEST_ENTRY or entry.key_length > length:
        return UNSURE
    if entry.key_length != key.name.length or database_of(entry) != key.database:
        return ABSENT
    read.raw = bytes_at(block + offset + entry.key_length, length - entry.key_length)
    return FOUND if starts_with(block + offset, key.name) else ABSENT


cdef inline Lookup search(const Key* key, SeqlockRead* read) noexcept nogil:
    cdef const Bucket* bucket = home_of(&key.shard.index, key.hashed)
    cdef uint64_t candidates
    cdef Lookup lookup
    cdef Handle handle
    for _ in range(LONGEST_CHAIN):
        candidates = cells_tagged(bucket, tag_of(key.hashed))
        while candidates:
            handle = unlocked_read(&bucket.entries[pop_lowest_bit(&candidates)])
            lookup = examine(key, handle, read)
            if lookup != ABSENT:
                return lookup
        handle = unlocked_read(&bucket.overflow)
        if not handle:
            return ABSENT
        bucket = <const Bucket*>readable(key.shard, handle)
        if not bucket:
            break
    return UNSURE


cdef inline Lookup begin_read(const Key* key, SeqlockRead* read) noexcept nogil:
    """Look a key up. Nothing that it finds may be acted on before `validate_read`."""
    cdef Shard* shard = key.shard
    cdef const Entry* entry = &read.head.entry
    read.sequence = unlocked_read(&shard.state.sequence)
    if read.sequence % 2 or shard.store.always_locks:
        return UNSURE
    acquire_fence()
    cdef Lookup lookup = search(key, read)
    if lookup != FOUND:
        return lookup
    if (
        is_flushed(shard, entry)
        or needs_touch(shard, entry)
        or has_passed(&shard.store.clock, deadline_of(entry))
    ):
        return UNSURE
    if entry.flags & PACKED:
        read.raw = bytes_at(
            read.digits, write_integer(read.digits, number_in(read.raw))
        )
    return FOUND


cdef inline bint validate_read(
    const Key* key, const SeqlockRead* read, Lookup lookup, unsigned processor
) noexcept nogil:
    """Whether what was read still held. If so, it counts as a hit or a miss, as in `fetch`."""
    acquire_fence()
    if lookup == UNSURE or unlocked_read(&key.shard.state.sequence) != read.sequence:
        return False
    cdef Reads* reads = &key.shard.store.state.reads[processor % READ_STRIPES]
    if lookup == FOUND:
        sample_numbered_use(key, HIT, &read.head.entry, atomic_add(&reads.hits, 1))
    else:
        sample_numbered_use(key, MISS, NULL, atomic_add(&reads.misses, 1))
    return True
