"""Frees entries that are already invisible, because they expired or were flushed.

Reads check an entry's deadline and generation themselves, so sweeping only gives memory back, and
may be late or be skipped. The timer wheel finds expired entries, and a walk of the index finds
flushed ones. The work comes in steps with a budget, counted in entries looked at.
"""

from libc.stdint cimport UINT16_MAX, uint32_t

from hotset.engine.base.clock cimport now
from hotset.engine.base.lists cimport Handle
from hotset.engine.base.machine cimport atomic_or, bit
from hotset.engine.base.wheel cimport NEVER, Time, next_due
from hotset.engine.entries.entry cimport DATED, Entry, deadline_of, entry_at
from hotset.engine.memory.alarms cimport cancel_alarm, is_alarm, page_with, set_alarm_by
from hotset.engine.memory.heap cimport MAX_BLOCKS, list_blocks
from hotset.engine.memory.pool cimport PageNumber
from hotset.engine.sampling.ring cimport record_use
from hotset.engine.sampling.spatial cimport FLUSH
from hotset.engine.shards.index cimport Walk, begin_walk, next_cursor, next_entry
from hotset.engine.shards.shard cimport is_due, is_flushed, mark_dirty, remove_dead
from hotset.engine.shards.transaction cimport release, try_hold
from hotset.engine.shards.watches cimport FOR_LOAD, trip_all_watches
from hotset.engine.store.layout cimport DatabaseCounts, ShardCounts


cdef enum:
    NEIGHBOURS_PER_LOOK = 8  # entries side by side cost this much less than scattered ones


cdef Entry* flushed_at(Shard* shard, uint32_t cursor, int64_t* budget) noexcept nogil:
    cdef Walk walk = begin_walk(&shard.index, cursor)
    cdef Entry* entry = next_entry(&walk)
    while entry and not is_flushed(shard, entry):
        entry = next_entry(&walk)
    budget[0] -= 1 + walk.seen
    return entry


cdef bint purge_one(Shard* shard, int64_t* budget) noexcept nogil:
    cdef uint32_t* cursor = &shard.state.counts.purge_cursor
    cdef Entry* entry
    while shard.state.counts.flushed and budget[0] > 0:
        entry = flushed_at(shard, cursor[0], budget)
        if entry:
            remove_dead(shard, entry)
            return True
        cursor[0] = next_cursor(&shard.index, cursor[0])
    return False


cdef bint expire_page(Shard* shard, PageNumber page, Time time, int64_t* budget) noexcept nogil:
    """Answer a page's alarm, and set it for the entries that stay."""
    cdef Handle blocks[MAX_BLOCKS]
    cdef unsigned count = list_blocks(&shard.heap, page, blocks), removed = 0, i
    cdef Time earliest = NEVER, deadline
    cdef Entry* entry
    cancel_alarm(&shard.alarms, page)
    for i in range(count):
        entry = entry_at(&shard.heap.arena, blocks[i])
        deadline = deadline_of(entry) if entry.flags & DATED else NEVER
        if deadline <= time and removed <= budget[0]:  # the alarm has paid for one
            remove_dead(shard, entry)
            removed += 1
        else:
            earliest = min(earliest, deadline)
    set_alarm_by(&shard.alarms, page, earliest)
    budget[0] -= max(removed, count // NEIGHBOURS_PER_LOOK)
    return removed > 0


cdef bint expire_some(Shard* shard, Time time, int64_t* budget) noexcept nogil:
    cdef Handle due
    mark_dirty(shard)
    while due := next_due(&shard.wheel, time, budget):
        if not is_alarm(&shard.alarms, due):
            remove_dead(shard, entry_at(&shard.heap.arena, due))
            return True
        if expire_page(shard, page_with(&shard.alarms, due), time, budget):
            return True
    return False


cdef void flush(Shard* shard, unsigned database) noexcept nogil:
    """Make a database's entries invisible in O(1), by starting its next generation."""
    cdef ShardCounts* counts = &shard.state.counts
    cdef DatabaseCounts* totals = &counts.databases[database]
    cdef int64_t budget
    trip_all_watches(shard, FOR_LOAD)
    if not totals.entries:
        return
    mark_dirty(shard)
    # A generation's number must not come round again while an entry still bears it.
    while counts.flushes == UINT16_MAX:
        budget = UINT16_MAX
        purge_one(shard, &budget)
    counts.flushes += 1
    counts.flushed += totals.entries
    totals[0] = DatabaseCounts(0, 0, 0, totals.generation + 1)
    atomic_or(&shard.store.state.flushing, bit(shard.number))
    record_use(shard.store, FLUSH, 0, NULL)


cdef bint reclaim_dead(Shard* shard, int64_t budget) noexcept nogil:
    """Free some dead entries, if any can be found within the budget."""
    if is_due(shard, shard.state.wheel.next_turn):
        if expire_some(shard, shard.pinned_at or now(&shard.store.clock), &budget):
            return True
    return purge_one(shard, &budget)


cdef bint sweep(StoreView* store, unsigned* position, int64_t budget) noexcept nogil:
    """Take one step through the shards from `position`, and return whether work remains.

    A shard that is busy waits for a later round.
    """
    cdef Time time = now(&store.clock)
    cdef Shard* shard
    for _ in range(store.shard_count):
        shard = &store.shards[position[0] % store.shard_count]
        position[0] = shard.number + 1
        if not try_hold(shard):
            continue
        while shard.state.wheel.next_turn <= time and expire_some(shard, time, &budget):
            pass
        while purge_one(shard, &budget):
            pass
        release(shard)
        if budget <= 0:
            return True
    return False
