"""Transactions: hold a set of shards, so that nobody sees half of a change.

Shards are waited for only in ascending order, and otherwise only tried, so transactions cannot
deadlock. A waiter whose holder is slow lets go of its other shards, and gives up at the store's
lock timeout.

A shard is marked dirty before its first change, and stays so until it is released. So whoever
locks a dirty shard knows that its last holder died, and recovers it. A death at any instruction
therefore costs entries, and never leaves a wrong one. A transaction that calls `end_step` before it
turns from one shard to another loses only one of them: see recovery.pxd.

There is no undo. A write first gathers all the memory that it needs, and only then changes its
entry. If it cannot gather enough with the shards that it has, it returns NO_ROOM, and `transact`
runs it again, after a pause or with every shard held. A transaction that cannot start again, such
as an `EXEC`, takes the other shards while it keeps its own: see `widen`.

It would break if a holder waited for a shard out of order, changed a shard before marking it
dirty, or returned NO_ROOM after a change that it may not make twice.
"""

from hotset.engine.base.lock cimport try_lock, unlock
from hotset.engine.base.machine cimport bit, pop_lowest_bit
from hotset.engine.journal.writer cimport commit
from hotset.engine.memory.compaction cimport trim
from hotset.engine.shards.recovery cimport mark_sound
from hotset.engine.shards.settings cimport copy_settings, has_old_settings
from hotset.engine.shards.shard cimport is_dirty, mark_clean
from hotset.engine.store.layout cimport Key, Shard, ShardSet, StoreView


cdef enum Status:
    DONE
    NO_ROOM  # nothing was stored yet: end the transaction and run it again
    TOO_LARGE
    NOT_AN_INTEGER
    OUT_OF_RANGE
    TIMED_OUT
    OUT_OF_MEMORY  # the process's, not the store's
    UNREADABLE  # a value could not be decompressed

cdef enum Retry:  # what the attempt after a NO_ROOM needs
    NO_RETRY
    AFTER_A_PAUSE  # making room is taking long, so others get a turn
    WITH_ALL_SHARDS  # the memory is in shards that others hold

cdef struct Transaction:
    StoreView* store
    ShardSet held
    Retry retry
    unsigned attempts
    bint must_finish  # it has done something that makes starting again costly or wrong
    bint is_indivisible  # it runs several commands, and a death must leave all of them or none

# What runs with the shards held. After a NO_ROOM it runs again, so it must begin afresh each time.
ctypedef Status (*Operation)(Transaction* transaction, void* arguments) noexcept nogil


cdef void recover(Shard* shard) noexcept nogil
cdef bint hold_briefly(Shard* shard) noexcept nogil
cdef bint begin_waiting(Transaction* transaction, ShardSet shards) noexcept nogil
cdef bint widen(Transaction* transaction) noexcept nogil
cdef bint begin_again(Transaction* transaction, ShardSet shards) noexcept nogil


cdef inline ShardSet shard_of(const Key* key) noexcept nogil:
    return bit(key.shard.number)


cdef inline void on_locked(Shard* shard) noexcept nogil:
    if shard.stuck_until or shard.replacing or shard.has_records:
        shard.stuck_until = 0
        # A fork copied these from the middle of another thread's write.
        shard.replacing, shard.has_records = NULL, False
    if has_old_settings(shard):
        copy_settings(shard)
    if is_dirty(shard):
        recover(shard)


cdef inline bint try_hold(Shard* shard) noexcept nogil:
    """Lock a shard if it is free. This never waits, so it is safe in any order."""
    if not try_lock(&shard.state.lock):
        return False
    on_locked(shard)
    return True


cdef inline void release(Shard* shard) noexcept nogil:
    if shard.has_records:
        commit(shard)
    if shard.needs_trim:
        trim(shard)
    mark_clean(shard)
    unlock(&shard.state.lock)


cdef inline bint has_steps(const Transaction* transaction) noexcept nogil:
    return transaction.store.marks_sound_shards and not transaction.is_indivisible


cdef inline void end_step(const Transaction* transaction, Shard* shard) noexcept nogil:
    """Between two changes: let the shard keep its entries if this process now dies."""
    if is_dirty(shard) and has_steps(transaction):
        mark_sound(shard)


cdef inline void end(Transaction* transaction) noexcept nogil:
    while transaction.held:
        release(&transaction.store.shards[pop_lowest_bit(&transaction.held)])


cdef inline bint begin(Transaction* transaction, ShardSet shards, bint patient) noexcept nogil:
    """Lock all of the shards or none. Only a patient caller sleeps, up to the lock timeout."""
    cdef ShardSet missing = shards
    cdef Shard* shard
    transaction.must_finish = transaction.is_indivisible = False
    if transaction.retry:
        return patient and begin_again(transaction, shards)
    transaction.attempts = 0
    while missing:
        shard = &transaction.store.shards[pop_lowest_bit(&missing)]
        if not try_hold(shard) and not hold_briefly(shard):
            end(transaction)
            return patient and begin_waiting(transaction, shards)
        transaction.held |= bit(shard.number)
    return True


cdef inline Status transact(
    Transaction* transaction,
    ShardSet shards,
    bint is_nested,
    bint patient,
    Operation operation,
    void* arguments,
) noexcept nogil:
    """Lock the shards, run an operation and unlock, as often as it takes to find it room.

    A nested operation finds its shards held by an outer transaction, and leaves them so. An
    impatient caller gets TIMED_OUT where it would have to wait, and may call again to go on.
    """
    cdef Status status = NO_ROOM
    while status == NO_ROOM:
        if is_nested:
            transaction.must_finish = transaction.is_indivisible = True
            if transaction.retry and not widen(transaction):
                return TIMED_OUT
        elif not begin(transaction, shards, patient):
            return TIMED_OUT
        status = operation(transaction, arguments)
        if not is_nested:
            end(transaction)
    return status
