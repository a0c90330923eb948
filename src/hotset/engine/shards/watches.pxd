"""Watches: let a load, or a client's WATCH, find out whether its key was written meanwhile.

A watch takes a place in a small table in the key's shard, with a fingerprint of the key. A write
trips the watches that have its key's fingerprint, by freeing their places. It also counts itself in
the key's group, one of many by hash.

A watch is intact if it still has its place. When the table is full, a new watch takes the place of
an old one, which from then on is intact for as long as its group's count is unchanged. So a watch
can be tripped needlessly, but never misses a write, and one whose process died needs no cleaning
up. While a table is empty, writes skip all of this. Beginning a new era then trips every watch
that has no place, since its group's count has stopped.

Every function needs the shard's lock. It would break if a write skipped `trip_watches`.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.base.machine cimport bit, lowest_bit, pop_lowest_bit
from hotset.engine.store.layout cimport WATCH_GROUPS, WATCH_PLACES, Key, Shard, Watches


cdef enum Purpose:  # each has its own table
    FOR_LOAD  # tripped by any attempt to write or delete, but not by another load's result
    FOR_WATCH  # tripped by a new value or deadline; the watcher sees a removal for itself

cdef struct Watch:
    uint64_t era
    uint32_t writes
    uint32_t group
    uint32_t serial
    uint32_t place


cdef inline uint32_t fingerprint(const Key* key) noexcept nogil:
    return <uint32_t>key.hashed + key.database


cdef inline uint32_t group_of(const Key* key) noexcept nogil:
    return fingerprint(key) % WATCH_GROUPS


cdef inline Watch start_watch(const Key* key, Purpose purpose) noexcept nogil:
    cdef Watches* watches = &key.shard.state.watches[<int>purpose]
    cdef uint64_t free = ~watches.taken & (bit(WATCH_PLACES) - 1)
    watches.serial += 1
    cdef uint32_t place = lowest_bit(free) if free else watches.serial % WATCH_PLACES
    key.shard.state.has_watches[<int>purpose] = True
    watches.serials[place] = watches.serial
    watches.fingerprints[place] = fingerprint(key)
    watches.taken |= bit(place)
    return Watch(watches.era, watches.writes[group_of(key)], group_of(key), watches.serial, place)


cdef inline bint has_place(const Watches* watches, Watch watch) noexcept nogil:
    return (
        watch.place < WATCH_PLACES
        and (watches.taken & bit(watch.place)) != 0
        and watches.serials[watch.place] == watch.serial
    )


cdef inline bint is_intact(const Shard* shard, Watch watch, Purpose purpose) noexcept nogil:
    cdef const Watches* watches = &shard.state.watches[<int>purpose]
    return has_place(watches, watch) or (
        watches.era == watch.era and watches.writes[watch.group % WATCH_GROUPS] == watch.writes
    )


cdef inline void end_watch(Shard* shard, Watch watch, Purpose purpose) noexcept nogil:
    cdef Watches* watches = &shard.state.watches[<int>purpose]
    if has_place(watches, watch):
        watches.taken &= ~bit(watch.place)


cdef inline void trip_all_watches(Shard* shard, Purpose purpose) noexcept nogil:
    cdef Watches* watches = &shard.state.watches[<int>purpose]
    watches.era += 1
    watches.taken = 0
    shard.state.has_watches[<int>purpose] = False


cdef inline void trip_watches(const Key* key, Purpose purpose) noexcept nogil:
    if not key.shard.state.has_watches[<int>purpose]:
        return
    cdef Watches* watches = &key.shard.state.watches[<int>purpose]
    cdef uint64_t places = watches.taken
    cdef unsigned place
    watches.writes[group_of(key)] += 1
    while places:
        place = pop_lowest_bit(&places)
        if watches.fingerprints[place] == fingerprint(key):
            watches.taken &= ~bit(place)
    if not watches.taken:  # so that later writes need not count themselves
        trip_all_watches(key.shard, purpose)
