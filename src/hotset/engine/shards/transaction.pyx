"""The slow ways to begin a transaction. The rules, and the fast way, are in transaction.pxd."""

from posix.unistd cimport usleep

from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.lock cimport lock_before, lock_briefly
from hotset.engine.base.wheel cimport Time
from hotset.engine.shards.recovery cimport recover_shard


cdef enum:
    PAUSE_MICROSECONDS = 200  # enough for a waiter to wake and take the lock
    STUCK_MS = 1000
    WIDENING_MS = 1000


cdef void recover(Shard* shard) noexcept nogil:
    """Not inline, so that each place that takes a lock stays short."""
    recover_shard(shard)


cdef bint hold_briefly(Shard* shard) noexcept nogil:
    if not lock_briefly(&shard.state.lock):
        return False
    on_locked(shard)
    return True


cdef bint hold_before(Shard* shard, Time limit) noexcept nogil:
    if coarse_monotonic_ms() < shard.stuck_until or not lock_before(&shard.state.lock, limit):
        return False
    on_locked(shard)
    return True


cdef bint begin_waiting(Transaction* transaction, ShardSet shards) noexcept nogil:
    cdef StoreView* store = transaction.store
    cdef Time limit = coarse_monotonic_ms() + store.lock_timeout
    cdef ShardSet missing = shards
    cdef Shard* shard
    while missing:
        shard = &store.shards[pop_lowest_bit(&missing)]
        if try_hold(shard) or hold_before(shard, 0):
            transaction.held |= bit(shard.number)
            continue
        # This holder is slow. Waiting for it with other shards held would stall their users.
        end(transaction)
        if coarse_monotonic_ms() >= limit or not hold_before(shard, limit):
            if store.fails_fast:
                shard.stuck_until = coarse_monotonic_ms() + STUCK_MS
            return False
        if shards & (bit(shard.number) - 1):
            release(shard)
            missing = shards
        else:
            transaction.held = bit(shard.number)
    return True


cdef bint begin_again(Transaction* transaction, ShardSet shards) noexcept nogil:
    if transaction.retry == WITH_ALL_SHARDS:
        shards = transaction.store.all_shards
    else:
        usleep(PAUSE_MICROSECONDS)
    transaction.retry = NO_RETRY
    transaction.attempts += 1
    return begin_waiting(transaction, shards)


cdef bint widen(Transaction* transaction) noexcept nogil:
    """Take all other shards too, for a transaction that cannot start again.

    That is out of order, so it only tries them, and gives up long before their waiters would.
    """
    cdef StoreView* store = transaction.store
    cdef Time limit = coarse_monotonic_ms() + WIDENING_MS
    cdef ShardSet missing = store.all_shards & ~transaction.held
    cdef Shard* shard
    transaction.retry = NO_RETRY
    while missing:
        shard = &store.shards[pop_lowest_bit(&missing)]
        while not try_hold(shard):
            if coarse_monotonic_ms() > limit:
                return False
            usleep(PAUSE_MICROSECONDS)
        transaction.held |= bit(shard.number)
    return True
