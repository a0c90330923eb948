"""Eviction: makes room for a write, within limits that belong to the whole store.

A writer that lacks memory tries these in order: a free page from the pool, compaction, entries
that have expired or been flushed, and last the policy's victim.

One policy over all keys would leave each shard about the same number of them, whatever their
sizes. So a writer evicts from its own shard unless another holds clearly more. It only ever tries
another shard's lock, and never waits for one while holding its own, so it cannot deadlock. If all
the memory is in shards that others hold, it asks to be run again with every shard.

The limit on entries is kept without a shared count, which would not survive a writer's death. A
writer reserves a place in its own shard's count and then adds up all the shards' counts.

Eviction and compaction free and move entries. The only pointer that stays good across `make_room`
is `shard.replacing`, which they update.
"""

from libc.stdint cimport uint32_t

from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.lists cimport Handle, handle_of
from hotset.engine.base.machine cimport atomic_read, atomic_write, bit, lowest_bit, unlocked_read
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry, entry_at, whole_pages
from hotset.engine.journal.causes cimport BY_EVICTION
from hotset.engine.memory.compaction cimport compact, trim
from hotset.engine.memory.heap cimport can_meet, draw_from_pool
from hotset.engine.policies.interface cimport expect_insert, pick_other_victim
from hotset.engine.shards.index cimport BUCKETS_PER_PAGE, GROW_OCCUPANCY, grow, with_index_demand
from hotset.engine.shards.shard cimport entry_count, is_dead, mark_dirty, remove, remove_dead
from hotset.engine.shards.sweep cimport reclaim_dead
from hotset.engine.shards.transaction cimport (
    AFTER_A_PAUSE, DONE, NO_ROOM, TOO_LARGE, WITH_ALL_SHARDS, end_step, release, try_hold,
)
from hotset.engine.store.layout cimport Shard, ShardSet


cdef enum Need:
    AN_ENTRY  # one fewer, for the limit on entries
    A_PAGE

cdef enum:
    # Entries to look through for a dead one before evicting a live one: tens of microseconds.
    SEARCH_BUDGET = 2048
    # A peer must hold an eighth more, or shards would trade pages over mere noise.
    IMBALANCE = 8
    # With fewer entries than this each eviction counts, so all peers are compared.
    # With more, one peer a time evens things out and leaves their cache lines alone.
    FEW_ENTRIES = 256
    # A large value may need millions of evictions, so its writer unlocks now and then.
    # Each turn is this much longer than the last, in case others take what it frees.
    TURN_MS = 8
    MANY_PAGES = 64


cdef Entry* choose_victim(Shard* shard) noexcept nogil:
    """The policy's next victim, but never the entry being replaced, which a retry needs."""
    cdef Handle exempt = handle_of(&shard.heap.arena, shard.replacing) if shard.replacing else 0
    return entry_at(&shard.heap.arena, pick_other_victim(&shard.policy, exempt))


cdef bint evict(Shard* shard) noexcept nogil:
    """Remove some dead entries, or else one live one."""
    if entry_count(shard) == (1 if shard.replacing else 0):
        return False
    mark_dirty(shard)
    if reclaim_dead(shard, SEARCH_BUDGET):
        return True
    cdef Entry* victim = choose_victim(shard)
    if is_dead(shard, victim):
        remove_dead(shard, victim)
    else:
        shard.state.counters.evictions += 1
        remove(shard, victim, BY_EVICTION)
    return True


cdef bint free_in(Shard* peer, Need need) noexcept nogil:
    if need == AN_ENTRY:
        return evict(peer)
    while not peer.state.heap.spare_count and (compact(peer) or evict(peer)):
        pass
    cdef bint freed = peer.state.heap.spare_count > 0
    trim(peer)
    return freed


cdef bint lock_and_free_in(Shard* peer, Need need) noexcept nogil:
    cdef uint64_t recoveries = unlocked_read(&peer.state.counters.recoveries)
    if not try_hold(peer):
        return False
    cdef bint freed = peer.state.counters.recoveries != recoveries or free_in(peer, need)
    release(peer)
    return freed


cdef bint take_from(Transaction* transaction, Shard* shard, Shard* peer, Need need) noexcept nogil:
    """Free something in a peer. A death meanwhile costs only the peer, and not `shard` too."""
    cdef bint freed
    end_step(transaction, shard)
    if transaction.held & bit(peer.number):
        freed = free_in(peer, need)
        end_step(transaction, peer)
    else:
        freed = lock_and_free_in(peer, need)
    mark_dirty(shard)
    return freed


cdef Shard* next_peer(Shard* shard) noexcept nogil:
    shard.peer = shard.peer + 1 if shard.peer + 1 < shard.store.shard_count else 0
    return &shard.store.shards[shard.peer]


cdef Shard* fuller_peer(Shard* shard) noexcept nogil:
    """Another shard that should give way before this one does, or NULL."""
    cdef StoreView* store = shard.store
    cdef ShardSet flushing = unlocked_read(&store.state.flushing)
    if flushing:
        return NULL if flushing & bit(shard.number) else &store.shards[lowest_bit(flushing)]
    cdef uint32_t most = entry_count(shard) + entry_count(shard) // IMBALANCE, count
    cdef Shard* fullest = NULL
    cdef Shard* peer
    # One more than a full round, so that ties fall to a different peer each time.
    for _ in range(store.shard_count + 1 if entry_count(shard) < FEW_ENTRIES else 1):
        peer = next_peer(shard)
        count = unlocked_read(&peer.state.index.entry_count)
        if count > most:
            most, fullest = count, peer
    return fullest


cdef bint free_something(Transaction* transaction, Shard* shard, Need need) noexcept nogil:
    cdef Shard* peer = fuller_peer(shard)
    if (peer and take_from(transaction, shard, peer, need)) or evict(shard):
        return True
    for _ in range(shard.store.shard_count):
        peer = next_peer(shard)
        if peer != shard and take_from(transaction, shard, peer, need):
            return True
    return False


cdef bint gain_spare(Transaction* transaction, Shard* shard) noexcept nogil:
    """Get a spare page as a writer would. False if all the memory is in busy shards."""
    mark_dirty(shard)
    shard.needs_trim = True
    while not shard.state.heap.spare_count:
        if not (
            draw_from_pool(&shard.heap)
            or compact(shard)
            or free_something(transaction, shard, A_PAGE)
        ):
            return False
    return True


cdef uint64_t reserved_entries(const StoreView* store) noexcept nogil:
    cdef uint64_t total = 0
    cdef unsigned number
    for number in range(store.shard_count):
        total += atomic_read(&store.shards[number].state.counts.reserved)
    return total


cdef bint reserve_entry(Transaction* transaction, Shard* shard) noexcept nogil:
    cdef uint32_t* reserved = &shard.state.counts.reserved
    cdef uint64_t limit = unlocked_read(&shard.store.limits.max_entries)
    if not limit:
        reserved[0] += 1
        return True
    # Reserve first and count second: of two writers racing for the last place, at least
    # one sees the other. A count for the whole store would not survive a writer's death.
    atomic_write(reserved, reserved[0] + 1)
    while reserved_entries(shard.store) > limit:
        if not free_something(transaction, shard, AN_ENTRY):
            return False
    return True


cdef inline Demand net_demand(const Key* key, Demand demand) noexcept nogil:
    if not key.shard.replacing:
        return with_index_demand(&key.shard.index, key.hashed, demand)
    demand.pages -= whole_pages(key.shard.replacing)
    return demand


cdef bint is_turn_over(const Transaction* transaction, Time* turn_ends) noexcept nogil:
    if not turn_ends[0]:
        turn_ends[0] = coarse_monotonic_ms() + TURN_MS * (transaction.attempts + 1)
    return coarse_monotonic_ms() > turn_ends[0] and not transaction.must_finish


cdef Status meet_demand(
    Transaction* transaction, const Key* key, Demand demand, bint* has_reserved
) noexcept nogil:
    cdef Shard* shard = key.shard
    cdef Time turn_ends = 0
    while True:
        if not shard.replacing and not has_reserved[0]:
            has_reserved[0] = True
            if not reserve_entry(transaction, shard):
                break
        if can_meet(&shard.heap, net_demand(key, demand)):
            return DONE
        shard.needs_trim = True
        if draw_from_pool(&shard.heap) or compact(shard):
            continue
        if demand.pages > MANY_PAGES and is_turn_over(transaction, &turn_ends):
            transaction.retry = AFTER_A_PAUSE
            return NO_ROOM
        if free_something(transaction, shard, A_PAGE):
            continue
        if transaction.held != shard.store.all_shards or not shard.replacing:
            break
        remove(shard, shard.replacing, BY_EVICTION)  # only the old value is still in the way
    if transaction.held == shard.store.all_shards:
        return TOO_LARGE
    transaction.retry = WITH_ALL_SHARDS
    return NO_ROOM


cdef Status make_room(Transaction* transaction, const Key* key, Demand demand) noexcept nogil:
    """Prepare to replace `shard.replacing` or, if that is or becomes NULL, to insert the key."""
    cdef bint has_reserved = False
    mark_dirty(key.shard)
    expect_insert(&key.shard.policy, key.hashed)
    cdef Status status = meet_demand(transaction, key, demand, &has_reserved)
    if status != DONE and has_reserved:
        key.shard.state.counts.reserved -= 1
    return status


cdef void widen_index(Shard* shard, size_t entries) noexcept nogil:
    """Grow an empty shard's index ahead of so many entries, since an empty bucket costs nothing
    to split. It does not shrink again until this is called with zero."""
    cdef uint32_t buckets
    shard.index.stays_wide, shard.needs_trim = entries > 0, True
    if entry_count(shard):
        return
    mark_dirty(shard)
    for buckets in range(
        shard.state.index.last_bucket + 1, min(entries // GROW_OCCUPANCY, shard.index.max_buckets)
    ):
        if buckets % BUCKETS_PER_PAGE == 0 and not draw_from_pool(&shard.heap):
            return
        grow(&shard.index)
