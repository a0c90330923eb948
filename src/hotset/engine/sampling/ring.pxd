"""Shows a sample of a store's traffic, from every process, to whoever listens.

There are two samples: all uses of some keys, as hashes in a ring, and the names of keys at
random uses. Neither takes a lock, and writers stop when one is full, so a tap that nobody
drains soon costs nothing. A race or a death loses a record, and does no other harm.
"""

from libc.stdint cimport uint32_t

from hotset.engine.base.machine cimport unlocked_read
from hotset.engine.entries.entry cimport Entry
from hotset.engine.sampling.spatial cimport Action, ticket_of
from hotset.engine.store.layout cimport Counters, Key, Name, StoreView, Tap, TapState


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


cdef inline uint32_t unread(const Tap* tap) noexcept nogil:
    return unlocked_read(&tap.state.written) - unlocked_read(&tap.state.read)


cdef inline bint is_half_full(const Tap* tap) noexcept nogil:
    return unread(tap) > tap.length // 2


cdef inline void tap_roll(
    const Key* key, Action action, const Entry* entry, uint32_t roll
) noexcept nogil:
    """`roll` is any count that differs from one use of the key to the next."""
    cdef StoreView* store = key.shard.store
    cdef const TapState* state = store.tap.state
    cdef uint32_t hashed = <uint32_t>key.hashed + key.database
    if ticket_of(hashed) < unlocked_read(&state.threshold):
        record_use(store, action, hashed, entry)
    if <uint32_t>(hashed + roll * 0x9E37_79B9U) < unlocked_read(&state.name_odds):
        record_name(key)


cdef inline void tap(const Key* key, Action action, const Entry* entry) noexcept nogil:
    """For the holder of the key's shard. `entry` is NULL if the key has none."""
    cdef const Counters* counters = &key.shard.state.counters
    tap_roll(key, action, entry, key.shard.state.sequence + counters.hits + counters.misses)
