"""Adding, replacing and removing a shard's entries. The rules are in shard.pxd."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

cimport hotset.engine.journal.operations as operations
from hotset.engine.base.lists cimport NO_HANDLE, Handle
from hotset.engine.base.machine cimport atomic_and, bit
from hotset.engine.base.wheel cimport NEVER, change_deadline, clear_wheel, schedule, unschedule
from hotset.engine.entries.entry cimport (
    DATABASES, DATED, FLAGGED, SPILLED, TIMED, VERSIONED, Chunk, Piece, Spill, body_of, chunk_at,
    chunk_capacity, chunk_class, entry_at, entry_class, field_of, first_piece, footprint, hash_of,
    set_date, spill_of, write_body,
)
from hotset.engine.entries.value cimport stored_form, stored_length
from hotset.engine.journal.causes cimport BY_EXPIRE, BY_EXPIRY, BY_PERSIST, UNSEEN
from hotset.engine.journal.writer cimport (
    IS_NEW, count_break, is_journaling, record_entry, record_patch, records_operations,
)
from hotset.engine.memory.alarms cimport set_alarm_by
from hotset.engine.memory.heap cimport HeapState, allocate, deallocate, page_of
from hotset.engine.memory.pool cimport reclaim_pages
from hotset.engine.policies.interface cimport clear_policy, on_insert, on_move, on_remove
from hotset.engine.sampling.spatial cimport WRITE
from hotset.engine.shards.index cimport (
    Bucket, add_to_index, bucket_at, entry_moved, remove_from_index,
)
from hotset.engine.shards.watches cimport FOR_WATCH, trip_all_watches
from hotset.engine.store.layout cimport DatabaseCounts, ShardCounts


cdef void empty(Shard* shard) noexcept nogil:
    """Start afresh, trusting nothing that the shard holds."""
    mark_dirty(shard)
    memset(&shard.state.counts, 0, sizeof(ShardCounts))
    memset(&shard.state.heap, 0, sizeof(HeapState))
    shard.state.index.last_bucket = shard.state.index.entry_count = 0
    memset(bucket_at(&shard.index, 0), 0, sizeof(Bucket))
    clear_policy(&shard.policy)
    clear_wheel(&shard.wheel)
    trip_all_watches(shard, FOR_LOAD)
    if shard.store.layout_version >= 2:
        trip_all_watches(shard, FOR_WATCH)
    count_break(&shard.store.journal)
    reclaim_pages(&shard.store.pool, shard.heap.owner)
    atomic_and(&shard.store.state.flushing, ~bit(shard.number))
    mark_clean(shard)


cdef inline void count_entry(Shard* shard, const Entry* entry, int32_t sign) noexcept nogil:
    cdef DatabaseCounts* totals = &shard.state.counts.databases[database_of(entry)]
    totals.entries += sign
    totals.expiring += 0 if deadline_of(entry) == NEVER else sign
    totals.size_bytes += sign * <int64_t>footprint(shard.heap.classes, entry)


cdef void add_chunks(Shard* shard, Entry* entry, size_t length) noexcept nogil:
    cdef Handle previous = handle_of(&shard.heap.arena, entry), chunk
    cdef Chunk* last = NULL
    while length:
        chunk = allocate(&shard.heap, chunk_class(length))
        if last:
            last.next = chunk
        else:
            spill_of(entry).first_chunk = chunk
        last = chunk_at(&shard.heap.arena, chunk)
        last[0] = Chunk(previous, NO_HANDLE)
        previous = chunk
        length -= chunk_capacity(chunk_class(length))


cdef void free_chunks(Shard* shard, Entry* entry) noexcept nogil:
    cdef Handle chunk = spill_of(entry).first_chunk, following
    while chunk:
        following = chunk_at(&shard.heap.arena, chunk).next
        deallocate(&shard.heap, chunk)
        chunk = following
    shard.needs_trim = True


cdef inline void set_date_and_alarm(Shard* shard, Entry* entry, Time deadline) noexcept nogil:
    set_date(entry, deadline)
    set_alarm_by(&shard.alarms, page_of(&shard.heap, handle_of(&shard.heap.arena, entry)), deadline)


cdef void spill(Entry* entry, const Key* key, const Value* value, size_t held) noexcept nogil:
    cdef size_t length = key.name.length + value.length
    spill_of(entry)[0] = Spill(key.hashed, key.name.length, length, NO_HANDLE)
    add_chunks(key.shard, entry, length - held)
    cdef Piece piece = first_piece(entry)
    write_body(&key.shard.heap.arena, &piece, key.name)
    write_body(&key.shard.heap.arena, &piece, stored_form(value))


cdef inline void fill(
    Entry* entry, const Key* key, const Value* value, Time deadline, const Shape* shape
) noexcept nogil:
    """Write all of an entry but its policy's Node, and enter it in the wheel and the counts."""
    cdef Shard* shard = key.shard
    entry.flags = shape.flags
    entry.kind_and_database = value.kind * DATABASES + key.database
    entry.key_length = key.name.length
    entry.date_and_length = shape.held_length
    entry.generation = shard.state.counts.databases[key.database].generation
    if shape.flags & SPILLED:
        spill(entry, key, value, shape.held_length)
    else:
        memcpy(body_of(entry), key.name.data, key.name.length)
        memcpy(body_of(entry) + key.name.length, stored_form(value).data, value.length)
    if shape.flags & FLAGGED:
        memcpy(field_of(entry, FLAGGED), &value.client_flags, sizeof(value.client_flags))
    if shape.flags & VERSIONED:
        memcpy(field_of(entry, VERSIONED), &value.version, sizeof(value.version))
    if shape.flags & DATED:
        set_date_and_alarm(shard, entry, deadline)
    elif shape.flags & TIMED:
        schedule(&shard.wheel, handle_of(&shard.heap.arena, entry), deadline)
    count_entry(shard, entry, 1)


cdef inline void report_write(
    const Key* key, const Entry* entry, operations.Operation operation, Cause cause, unsigned flags
) noexcept nogil:
    """Tell the sampling ring, the watches and the journal that a key was written."""
    if cause == UNSEEN:
        return
    sample_use(key, WRITE, entry)
    trip_watches(key, FOR_WATCH)
    if is_journaling(key.shard):
        record_entry(key.shard, entry, operation, cause, flags)


cdef inline void unfill(Shard* shard, Entry* entry) noexcept nogil:
    """Undo `fill`."""
    cdef ShardCounts* counts = &shard.state.counts
    if is_flushed(shard, entry):
        counts.flushed -= 1
        if not counts.flushed:
            counts.flushes = 0
            atomic_and(&shard.store.state.flushing, ~bit(shard.number))
    else:
        count_entry(shard, entry, -1)
    if entry.flags & TIMED:
        unschedule(&shard.wheel, handle_of(&shard.heap.arena, entry))
    if entry.flags & SPILLED:
        free_chunks(shard, entry)


cdef void insert(
    const Key* key, const Value* value, Time deadline, const Shape* shape
) noexcept nogil:
    """Add an absent key. The caller has reserved its place in the count, and met its demand."""
    cdef Shard* shard = key.shard
    mark_dirty(shard)
    cdef Handle handle = allocate(&shard.heap, shape.size_class)
    cdef Entry* entry = entry_at(&shard.heap.arena, handle)
    fill(entry, key, value, deadline, shape)
    on_insert(&shard.policy, handle, key.hashed)
    report_write(key, entry, operations.PUT, <Cause>value.cause, IS_NEW)
    add_to_index(&shard.index, key.hashed, handle)
    if shard.state.heap.spare_count or shard.state.heap.wasteful:  # a split frees buckets
        shard.needs_trim = True


cdef inline Entry* refill(
    const Key* key, Entry* old, const Value* value, Time deadline, const Shape* shape
) noexcept nogil:
    """Give a key a new value and keep its rank. The old value's pages count towards the demand."""
    cdef Shard* shard = key.shard
    cdef Entry* entry = old
    cdef Handle handle
    mark_dirty(shard)
    unfill(shard, old)
    if entry_class(shard.heap.classes, old) != shape.size_class:
        handle = allocate(&shard.heap, shape.size_class)
        entry = entry_at(&shard.heap.arena, handle)
        entry[0] = old[0]
        on_move(&shard.policy, handle)
        entry_moved(&shard.index, key.hashed, handle_of(&shard.heap.arena, old), handle)
        deallocate(&shard.heap, handle_of(&shard.heap.arena, old))
        shard.needs_trim = True
    fill(entry, key, value, deadline, shape)
    return entry


cdef void replace(
    const Key* key, Entry* old, const Value* value, Time deadline, const Shape* shape
) noexcept nogil:
    cdef Entry* entry = refill(key, old, value, deadline, shape)
    report_write(key, entry, operations.PUT, <Cause>value.cause, 0)


cdef void replace_patched(
    const Key* key,
    Entry* old,
    const Value* value,
    const Shape* shape,
    const Patch* patches,
    size_t count,
) noexcept nogil:
    """Like `replace`, but the deadline stays, and the journal gets the patches for the value."""
    cdef Entry* entry = refill(key, old, value, deadline_of(old), shape)
    cdef size_t i
    sample_use(key, WRITE, entry)
    trip_watches(key, FOR_WATCH)
    for i in range(count):
        record_patch(key.shard, entry, <Cause>value.cause, &patches[i])


cdef inline operations.Operation operation_for_deadline(
    const Shard* shard, const Entry* entry, Time deadline
) noexcept nogil:
    """A replica may have dropped the key at its old deadline by the time that it hears of a later
    one. A small value is cheaper to send along than to ask for."""
    if deadline <= deadline_of(entry):
        return operations.RETIME
    if records_operations(shard) and stored_length(entry) > LONGEST_RECORDED_WHOLE:
        return operations.POSTPONE
    return operations.PUT


cdef void reschedule(const Key* key, Entry* entry, Time deadline) noexcept nogil:
    """Change the deadline of an entry that can hold the new one."""
    cdef Shard* shard = key.shard
    cdef operations.Operation operation = operation_for_deadline(shard, entry, deadline)
    mark_dirty(shard)
    count_entry(shard, entry, -1)
    if entry.flags & DATED:
        set_date_and_alarm(shard, entry, deadline)
    else:
        change_deadline(&shard.wheel, handle_of(&shard.heap.arena, entry), deadline)
    count_entry(shard, entry, 1)
    report_write(key, entry, operation, BY_PERSIST if deadline == NEVER else BY_EXPIRE, 0)


cdef void remove(Shard* shard, Entry* entry, Cause cause) noexcept nogil:
    cdef Handle handle = handle_of(&shard.heap.arena, entry)
    cdef uint64_t hashed = hash_of(shard.index.seed, entry)
    mark_dirty(shard)
    if is_journaling(shard) and cause != UNSEEN:
        record_entry(shard, entry, operations.DELETE, cause, 0)
    remove_from_index(&shard.index, hashed, handle)
    on_remove(&shard.policy, handle, hashed)
    unfill(shard, entry)
    deallocate(&shard.heap, handle)
    shard.state.counts.reserved -= 1
    shard.needs_trim = True
    if shard.replacing == entry:
        shard.replacing = NULL


cdef void remove_dead(Shard* shard, Entry* entry) noexcept nogil:
    """Remove an entry that was flushed or has expired."""
    if is_flushed(shard, entry):
        remove(shard, entry, UNSEEN)
    else:
        shard.state.counters.expirations += 1
        remove(shard, entry, BY_EXPIRY)
