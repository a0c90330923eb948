"""One shard's entries, kept in step across its heap, index, policy, wheel and counts.

Every function needs the shard's lock. Those that change something mark the shard dirty first, and
it stays so until the transaction ends. The dirty mark is the low bit of the sequence number that
seqlock reads check.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.base.clock cimport has_passed
from hotset.engine.base.lists cimport Handle, handle_of
from hotset.engine.base.machine cimport release_fence, unlocked_write
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry, Shape, database_of, deadline_of
from hotset.engine.entries.value cimport Value
from hotset.engine.journal.causes cimport BY_DEL, Cause
from hotset.engine.journal.patch cimport Patch
from hotset.engine.policies.interface cimport can_skip_hit, count_overtaking, on_hit
from hotset.engine.sampling.ring cimport sample_use
from hotset.engine.sampling.spatial cimport DELETE, HIT, MISS
from hotset.engine.shards.index cimport look_up
from hotset.engine.shards.watches cimport FOR_LOAD, trip_watches
from hotset.engine.store.layout cimport Key, Shard


cdef enum:
    CHANGING = 3  # the dirty mark, and the bit that voids a mark of soundness: see recovery.pxd
    LONGEST_RECORDED_WHOLE = 1024  # a longer value's changes go in the journal without it


cdef void empty(Shard* shard) noexcept nogil
cdef void insert(
    const Key* key, const Value* value, Time deadline, const Shape* shape
) noexcept nogil
cdef void replace(
    const Key* key, Entry* old, const Value* value, Time deadline, const Shape* shape
) noexcept nogil
cdef void replace_patched(
    const Key* key,
    Entry* old,
    const Value* value,
    const Shape* shape,
    const Patch* patches,
    size_t count,
) noexcept nogil
cdef void reschedule(const Key* key, Entry* entry, Time deadline) noexcept nogil
cdef void remove(Shard* shard, Entry* entry, Cause cause) noexcept nogil
cdef void remove_dead(Shard* shard, Entry* entry) noexcept nogil


cdef inline bint is_dirty(const Shard* shard) noexcept nogil:
    return shard.state.sequence % 2


cdef inline void mark_dirty(Shard* shard) noexcept nogil:
    unlocked_write(&shard.state.sequence, shard.state.sequence | CHANGING)
    release_fence()


cdef inline void mark_clean(Shard* shard) noexcept nogil:
    if is_dirty(shard):
        release_fence()
        unlocked_write(&shard.state.sequence, shard.state.sequence + 1)


cdef inline uint32_t entry_count(const Shard* shard) noexcept nogil:
    return shard.state.index.entry_count


cdef inline bint is_flushed(const Shard* shard, const Entry* entry) noexcept nogil:
    return entry.generation != shard.state.counts.databases[database_of(entry)].generation


cdef inline bint is_due(const Shard* shard, Time deadline) noexcept nogil:
    return has_passed(&shard.store.clock, deadline) and not 0 < shard.pinned_at < deadline


cdef inline bint is_dead(const Shard* shard, const Entry* entry) noexcept nogil:
    return is_flushed(shard, entry) or is_due(shard, deadline_of(entry))


cdef inline Entry* find(const Key* key) noexcept nogil:
    """The key's live entry, or NULL. Neither its rank nor the statistics change.

    The entry stays where it is until the transaction next stores something, or ends.
    """
    cdef Entry* entry = look_up(&key.shard.index, key.hashed, key.database, key.name)
    if entry and is_dead(key.shard, entry):
        remove_dead(key.shard, entry)
        return NULL
    return entry


cdef inline bint needs_touch(const Shard* shard, const Entry* entry) noexcept nogil:
    """For a read. Only a store of one shard promises exact order."""
    return shard.store.shard_count == 1 or not can_skip_hit(&shard.policy, entry.mark)


cdef inline bint is_quarter_full(const Shard* shard) noexcept nogil:
    """Until then, only inserts end an epoch, so repeated reads take no lock. A shard must grow
    fourfold before it evicts, which ends some twenty epochs and so sorts the entries in use."""
    cdef uint64_t quarters = 4 * shard.store.shard_count
    return (
        shard.state.heap.page_count * quarters > shard.store.limits.pool_pages
        or entry_count(shard) * quarters > shard.store.limits.max_entries > 0
        or shard.state.counters.evictions > 0  # other shards' values leave it less than a share
    )


cdef inline void touch(Shard* shard, const Entry* entry) noexcept nogil:
    cdef Handle handle = handle_of(&shard.heap.arena, entry)
    mark_dirty(shard)
    if is_quarter_full(shard):
        count_overtaking(&shard.policy, handle)
    on_hit(&shard.policy, handle)


cdef inline void count_read(const Key* key, const Entry* entry) noexcept nogil:
    """Count a hit or a miss. `entry` is what `find` just gave for the key."""
    if entry:
        key.shard.state.counters.hits += 1
        if needs_touch(key.shard, entry):
            touch(key.shard, entry)
    else:
        key.shard.state.counters.misses += 1
    sample_use(key, HIT if entry else MISS, entry)


cdef inline Entry* fetch(const Key* key) noexcept nogil:
    """Like `find`, for a reader of the value: this is a hit or a miss."""
    cdef Entry* entry = find(key)
    count_read(key, entry)
    return entry


cdef inline bint delete(const Key* key) noexcept nogil:
    return delete_for(key, BY_DEL)


cdef inline bint delete_for(const Key* key, Cause cause) noexcept nogil:
    cdef Entry* entry = find(key)
    trip_watches(key, FOR_LOAD)
    sample_use(key, DELETE, NULL)
    if entry:
        remove(key.shard, entry, cause)
    return entry != NULL
