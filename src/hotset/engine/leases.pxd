"""Lets a load, or a client's WATCH, find out whether its key was written meanwhile.

Leases take the places in a small table in turn. One that loses its place to a newer one, or
whose process died, needs no cleaning up: a lease without a place simply holds for as long as
no key is written in its group, one of many by hash. Every function needs the shard's lock.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.layout cimport LEASE_GROUPS, LEASE_PLACES, Key, Leases, Shard
from hotset.engine.machine cimport bit, lowest_bit, pop_lowest_bit


cdef enum Purpose:  # each has its own table
    FOR_LOAD  # revoked by any attempt to write or delete, but not by another load's result
    FOR_WATCH  # revoked by a new value or deadline; the watcher sees a removal for itself

cdef struct Lease:
    uint64_t era
    uint32_t writes
    uint32_t group
    uint32_t serial
    uint32_t place


cdef inline uint32_t fingerprint(const Key* key) noexcept nogil:
    return <uint32_t>key.hashed + key.database


cdef inline uint32_t group_of(const Key* key) noexcept nogil:
    return fingerprint(key) % LEASE_GROUPS


cdef inline Lease grant_lease(const Key* key, Purpose purpose) noexcept nogil:
    cdef Leases* leases = &key.shard.state.leases[<int>purpose]
    cdef uint64_t free = ~leases.taken & bit(LEASE_PLACES) - 1
    leases.serial += 1
    cdef uint32_t place = lowest_bit(free) if free else leases.serial % LEASE_PLACES
    key.shard.state.has_leases[<int>purpose] = True
    leases.serials[place] = leases.serial
    leases.fingerprints[place] = fingerprint(key)
    leases.taken |= bit(place)
    return Lease(leases.era, leases.writes[group_of(key)], group_of(key), leases.serial, place)


cdef inline bint has_place(const Leases* leases, Lease lease) noexcept nogil:
    return (
        lease.place < LEASE_PLACES
        and leases.taken & bit(lease.place) != 0
        and leases.serials[lease.place] == lease.serial
    )


cdef inline bint lease_holds(const Shard* shard, Lease lease, Purpose purpose) noexcept nogil:
    cdef const Leases* leases = &shard.state.leases[<int>purpose]
    return has_place(leases, lease) or (
        leases.era == lease.era and leases.writes[lease.group % LEASE_GROUPS] == lease.writes
    )


cdef inline void end_lease(Shard* shard, Lease lease, Purpose purpose) noexcept nogil:
    cdef Leases* leases = &shard.state.leases[<int>purpose]
    if has_place(leases, lease):
        leases.taken &= ~bit(lease.place)


cdef inline void revoke_all_leases(Shard* shard, Purpose purpose) noexcept nogil:
    cdef Leases* leases = &shard.state.leases[<int>purpose]
    leases.era += 1
    leases.taken = 0
    shard.state.has_leases[<int>purpose] = False


cdef inline void revoke_leases(const Key* key, Purpose purpose) noexcept nogil:
    if not key.shard.state.has_leases[<int>purpose]:
        return
    cdef Leases* leases = &key.shard.state.leases[<int>purpose]
    cdef uint64_t places = leases.taken
    cdef unsigned place
    leases.writes[group_of(key)] += 1
    while places:
        place = pop_lowest_bit(&places)
        if leases.fingerprints[place] == fingerprint(key):
            leases.taken &= ~bit(place)
    if not leases.taken:  # so that later writes need not count themselves
        revoke_all_leases(key.shard, purpose)
