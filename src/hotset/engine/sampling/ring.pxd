"""The sampling ring: shows a sample of a store's traffic, from every process, to any reader.

It holds two samples. For the hit-rate curve there are all the uses of some keys, as hashes: see
spatial.pxd. For the hot keys there are the names of keys, taken at random uses.

Neither takes a lock, because seqlock reads are sampled too. A writer gets a position by one atomic
addition, and fills in the record there. A use is stamped with its position last, and a name has a
checksum, so a reader can tell a record that is unfinished or was overwritten. A race or a death
therefore loses a record, and does no other harm. Nothing that must be exact may rely on the ring.

Readers set the thresholds, which start at zero, and writers stop when a sample is full. So a ring
that nobody reads costs two comparisons for each use.
"""

from libc.stdint cimport uint32_t

from hotset.engine.base.machine cimport unlocked_read
from hotset.engine.entries.entry cimport Entry
from hotset.engine.sampling.spatial cimport Action, sampling_hash
from hotset.engine.store.layout cimport Counters, Key, Name, SamplingRing, SamplingState, StoreView


cdef enum:
    ACTION_BITS = 3
    # The odds of being named halve this often as the names fill up, so that they suit
    # anything from one use to millions between two drains.
    NAME_LEVELS = 16


cdef void record_use(
    StoreView* store, Action action, uint32_t hashed, const Entry* entry
) noexcept nogil
cdef void record_name(const Key* key) noexcept nogil
cdef uint32_t checksum_of(const StoreView* store, const Name* name) noexcept nogil


cdef inline uint32_t unread(const SamplingRing* ring) noexcept nogil:
    return unlocked_read(&ring.state.written) - unlocked_read(&ring.state.read)


cdef inline bint is_half_full(const SamplingRing* ring) noexcept nogil:
    return unread(ring) > ring.length // 2


cdef inline void sample_numbered_use(
    const Key* key, Action action, const Entry* entry, uint32_t serial
) noexcept nogil:
    """`serial` is any count that differs from one use of the key to the next."""
    cdef StoreView* store = key.shard.store
    cdef const SamplingState* state = store.sampling.state
    cdef uint32_t hashed = <uint32_t>key.hashed + key.database
    if sampling_hash(hashed) < unlocked_read(&state.threshold):
        record_use(store, action, hashed, entry)
    if <uint32_t>(hashed + serial * 0x9E37_79B9U) < unlocked_read(&state.name_odds):
        record_name(key)


cdef inline void sample_use(const Key* key, Action action, const Entry* entry) noexcept nogil:
    """For the holder of the key's shard. `entry` is NULL if the key has none."""
    cdef const Counters* counters = &key.shard.state.counters
    cdef uint32_t serial = key.shard.state.sequence + counters.hits + counters.misses
    sample_numbered_use(key, action, entry, serial)
