"""Writes the sampling ring's records. How the ring works is in ring.pxd."""

from libc.stdint cimport UINT32_MAX, uint64_t
from libc.string cimport memcpy, memset

from hotset.engine.base.buffer cimport bytes_at
from hotset.engine.base.clock cimport time_left
from hotset.engine.base.hashing cimport hash_bytes
from hotset.engine.base.machine cimport atomic_add, release_fence, unlocked_write
from hotset.engine.entries.entry cimport deadline_of, footprint
from hotset.engine.sampling.spatial cimport ALL_KEYS
from hotset.engine.store.layout cimport LONGEST_NAME, Use


cdef void record_use(
    StoreView* store, Action action, uint32_t hashed, const Entry* entry
) noexcept nogil:
    cdef const SamplingRing* ring = &store.sampling
    if unread(ring) >= ring.length:
        return
    cdef uint32_t position = atomic_add(&ring.state.written, 1)
    cdef Use* use = &ring.uses[position & (ring.length - 1)]
    use.hashed = hashed
    use.size = min(footprint(&store.classes, entry), UINT32_MAX) if entry else 0
    use.ttl = min(time_left(&store.clock, deadline_of(entry)), UINT32_MAX) if entry else 0
    release_fence()
    unlocked_write(&use.stamp, (position << ACTION_BITS) | action)


cdef uint32_t checksum_of(const StoreView* store, const Name* name) noexcept nogil:
    cdef size_t length = min(name.length, <uint32_t>LONGEST_NAME)
    cdef uint32_t hashed = hash_bytes(&store.seed, bytes_at(&name.start[0], length))
    return (hashed + ((name.length << 4) | name.database) * 2) | 1


cdef void record_name(const Key* key) noexcept nogil:
    cdef const SamplingRing* ring = &key.shard.store.sampling
    cdef uint32_t position = atomic_add(&ring.state.named, 1)
    cdef uint64_t level = <uint64_t>position * NAME_LEVELS // ring.name_count
    cdef uint64_t next_level = (<uint64_t>position + 1) * NAME_LEVELS // ring.name_count
    if next_level != level or level >= NAME_LEVELS:
        unlocked_write(
            &ring.state.name_odds, ALL_KEYS >> next_level if next_level < NAME_LEVELS else 0
        )
    if level >= NAME_LEVELS:
        return
    cdef Name name
    memset(&name, 0, sizeof(Name))
    name.length, name.database = key.name.length, key.database
    memcpy(name.start, key.name.data, min(key.name.length, <size_t>LONGEST_NAME))
    name.checksum = checksum_of(key.shard.store, &name)
    ring.names[position] = name
