"""Holding a set of shards, so that nobody sees half of a change.

Shards are waited for only in ascending order, so transactions cannot deadlock. A shard
that is found dirty was left so by a holder who died, and is emptied.
"""

from hotset.engine.clock cimport coarse_monotonic_ms
from hotset.engine.compaction cimport tidy
from hotset.engine.layout cimport Key, Mapping, Shard, ShardSet
from hotset.engine.lock cimport lock_before, lock_briefly, try_lock, unlock
from hotset.engine.machine cimport bit, pop_lowest_bit
from hotset.engine.shard cimport empty, mark_clean
from hotset.engine.wheel cimport Time


cdef enum Status:
    DONE
    NO_ROOM  # the memory is in shards that others hold: end the transaction and run it again
    TOO_LARGE
    NOT_AN_INTEGER
    OUT_OF_RANGE
    TIMED_OUT
    OUT_OF_MEMORY  # the process's, not the store's

cdef struct Transaction:
    Mapping* store
    ShardSet held
    bint needs_all  # the last attempt ended in NO_ROOM, which cannot happen with every shard


cdef inline ShardSet shard_of(const Key* key) noexcept nogil:
    return bit(key.shard.number)


cdef inline void recover_if_dirty(Shard* shard) noexcept nogil:
    if shard.state.dirty:
        shard.state.counters.recoveries += 1
        empty(shard)


cdef inline bint try_hold(Shard* shard) noexcept nogil:
    """Lock a shard if it is free. This never waits, so it is safe in any order."""
    if not try_lock(&shard.state.lock):
        return False
    recover_if_dirty(shard)
    return True


cdef inline void release(Shard* shard) noexcept nogil:
    if shard.untidy:
        tidy(shard)
    mark_clean(shard)
    unlock(&shard.state.lock)


cdef inline void end(Transaction* transaction) noexcept nogil:
    while transaction.held:
        release(&transaction.store.shards[pop_lowest_bit(&transaction.held)])


cdef inline bint begin(Transaction* transaction, ShardSet shards, bint patient) noexcept nogil:
    """Lock all of the shards or none. Only a patient caller sleeps, up to the lock timeout."""
    cdef Mapping* store = transaction.store
    cdef Time limit = 0
    cdef Shard* shard
    if transaction.needs_all:
        shards = store.all_shards
    while shards:
        shard = &store.shards[pop_lowest_bit(&shards)]
        if not lock_briefly(&shard.state.lock):
            limit = limit or coarse_monotonic_ms() + store.lock_timeout
            if not patient or not lock_before(&shard.state.lock, limit):
                end(transaction)
                transaction.needs_all &= not patient
                return False
        recover_if_dirty(shard)
        transaction.held |= bit(shard.number)
    transaction.needs_all = False
    return True
