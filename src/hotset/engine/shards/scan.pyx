"""Lists a shard's keys a few buckets at a time.

A whole scan gives each key that was there throughout exactly once, whatever happens
between its steps.
"""

from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Bytes, append, contents, extend
from hotset.engine.base.machine cimport prefetch
from hotset.engine.entries.entry cimport Entry, database_of, entry_at, key_length, read_body
from hotset.engine.shards.index cimport (
    Bucket, filled, home_of, next_cursor, overflow_of, was_passed,
)
from hotset.engine.shards.shard cimport is_dead


cdef void pack_key(const Shard* shard, const Entry* entry, Buffer* keys) noexcept nogil:
    cdef uint32_t length = key_length(entry)
    append(keys, &length, sizeof(length))
    cdef char* target = extend(keys, length)
    if target:
        read_body(&shard.heap.arena, entry, 0, length, target)


cdef list unpack_keys(const Buffer* keys):
    cdef Bytes packed = contents(keys)
    cdef size_t start = 0
    cdef uint32_t length = 0
    cdef list unpacked = []
    while start < packed.length:
        memcpy(&length, packed.data + start, sizeof(length))
        start += sizeof(length)
        unpacked.append(packed.data[start:start + length])
        start += length
    return unpacked


cdef uint32_t scan(
    Shard* shard, unsigned database, uint32_t cursor, int64_t* budget, Buffer* keys
) noexcept nogil:
    """Look at about `budget` entries, and return the next cursor, or zero at the end."""
    cdef Bucket* bucket
    cdef Entry* entry
    cdef unsigned slot
    while shard.state.counts.databases[database].keys:
        bucket = home_of(&shard.index, cursor)
        while bucket:
            budget[0] -= max(filled(bucket), 1u)
            for slot in range(filled(bucket)):
                prefetch(entry_at(&shard.heap.arena, bucket.entries[slot]))
            for slot in range(filled(bucket)):
                entry = entry_at(&shard.heap.arena, bucket.entries[slot])
                if database_of(entry) == database and not (
                    is_dead(shard, entry) or was_passed(&shard.index, cursor, entry)
                ):
                    pack_key(shard, entry, keys)
            bucket = overflow_of(&shard.index, bucket)
        cursor = next_cursor(&shard.index, cursor)
        if not cursor or budget[0] <= 0:
            return cursor
    return 0
