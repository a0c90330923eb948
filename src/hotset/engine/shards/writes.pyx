"""Every way of storing a value. The transaction holds the shards of the keys.

An `old` or `entry` argument is what `find` just gave for the key. Any write may evict or
move entries, so such pointers are void afterwards. A `ttl` applies only to a new key.
"""

from libc.stdint cimport UINT32_MAX, uint32_t
from libc.string cimport memcpy, memmove, memset

from hotset.engine.base.buffer cimport Buffer, bytes_at, contents, discard, extend, reserve_bytes
from hotset.engine.base.clock cimport deadline_after, unix_now
from hotset.engine.base.digest cimport digest_of
from hotset.engine.base.machine cimport add_overflows, count_bits
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.compression cimport compress
from hotset.engine.entries.copying cimport copy_raw, copy_value
from hotset.engine.entries.entry cimport (
    DATED, PACKED, SPILLED, TIMED, Shape, can_hold_deadline, client_flags_of, deadline_of,
    entry_class, kind_of, plan_entry, version_of,
)
from hotset.engine.entries.value cimport (
    KIND_BYTES, KIND_INTEGER, flags_for, integer_value, is_compressed, raw_length, raw_value,
    stored_length, unpack, value_length,
)
from hotset.engine.journal.causes cimport (
    BY_COPY_TO, BY_DEL, BY_EXPIRE, BY_INCRBY, BY_RENAME_FROM, BY_RENAME_TO, UNSEEN,
)
from hotset.engine.journal.writer cimport records_operations, wants_values
from hotset.engine.memory.heap cimport SizeClasses
from hotset.engine.policies.interface cimport set_batch_size
from hotset.engine.shards.eviction cimport make_room
from hotset.engine.shards.recovery cimport SUPERSEDED, set_kind, supersede
from hotset.engine.shards.shard cimport (
    LONGEST_RECORDED_WHOLE, delete, delete_for, find, insert, is_due, mark_dirty, remove, replace,
    replace_patched, reschedule, touch,
)
from hotset.engine.shards.transaction cimport (
    DONE, NOT_AN_INTEGER, OUT_OF_MEMORY, OUT_OF_RANGE, TOO_LARGE, end_step, has_steps,
)
from hotset.engine.shards.watches cimport FOR_LOAD, trip_watches
from hotset.engine.store.layout cimport MAX_SHARDS


cdef enum:
    # Versions follow the clock, so that a new store repeats none that a client may still hold.
    # At this rate they stay below 2**53, for clients that keep them in floats.
    VERSIONS_PER_MS = 1024

cdef struct Copy:  # of a value that is to be stored again
    Buffer raw
    unsigned kind
    bint is_compressed
    uint32_t client_flags
    uint64_t version
    Cause cause
    const Patch* patch  # that led to it from the key's present value, or NULL


cdef inline unsigned flag_for(const StoreView* store, Time deadline) noexcept nogil:
    return 0 if deadline == NEVER else DATED if deadline < store.dates_end else TIMED


cdef bint can_ever_fit(
    const StoreView* store, size_t key_size, size_t value_size, Time deadline
) noexcept nogil:
    cdef Shape shape = plan_entry(&store.classes, key_size, value_size, flag_for(store, deadline))
    return fits(store, &shape, key_size + value_size)


cdef inline bint fits(const StoreView* store, const Shape* shape, size_t length) noexcept nogil:
    cdef size_t pages = shape.demand.pages + count_bits(shape.demand.blocks)
    return length <= UINT32_MAX and pages <= store.limits.pool_pages


cdef inline Status make_room_for(
    Transaction* transaction, const Key* key, Entry** old, const Shape* shape
) noexcept nogil:
    """Prepare to store a value. The old entry may move, or be evicted and become NULL."""
    cdef Shard* shard = key.shard
    cdef const SizeClasses* classes = &shard.store.classes
    if old[0]:
        touch(shard, old[0])
        if not shape.flags & SPILLED and entry_class(classes, old[0]) == shape.size_class:
            return DONE
    shard.replacing = old[0]
    cdef Status status = make_room(transaction, key, shape.demand)
    old[0], shard.replacing = shard.replacing, NULL
    return status


cdef Status put(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil:
    """Store a value. One that is too large, or already expired, removes the old one."""
    if value.cause != UNSEEN:
        trip_watches(key, FOR_LOAD)
    return put_loaded(transaction, key, old, value, deadline)


cdef Status put_loaded(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil:
    """Like `put`, for the result of a load, which does not outdate other loads."""
    cdef Shard* shard = key.shard
    cdef StoreView* store = shard.store
    cdef Status status
    cdef unsigned flags = flags_for(value) | flag_for(store, deadline)
    cdef Shape shape = plan_entry(&store.classes, key.name.length, value.length, flags)
    cdef bint too_large = (
        shape.flags & SPILLED and not fits(store, &shape, key.name.length + value.length)
    )
    if too_large or is_due(shard, deadline):
        if old:
            remove(shard, old, BY_DEL)
        return TOO_LARGE if too_large else DONE

    status = make_room_for(transaction, key, &old, &shape)
    if status != DONE:
        return status
    if old:
        replace(key, old, value, deadline, &shape)
    else:
        insert(key, value, deadline, &shape)
    return DONE


cdef inline bint is_worth_patching(const Shard* shard, const Entry* old) noexcept nogil:
    return (
        wants_values(shard)
        and records_operations(shard)
        and stored_length(old) > LONGEST_RECORDED_WHOLE
    )


cdef Status put_patched(
    Transaction* transaction,
    const Key* key,
    Entry* old,
    const Value* value,
    const Patch* patches,
    size_t count,
) noexcept nogil:
    """Like `put`, for the value that these patches make of the old one. The deadline stays."""
    cdef StoreView* store = key.shard.store
    cdef Time deadline = deadline_of(old)
    cdef unsigned flags = flags_for(value) | flag_for(store, deadline)
    cdef Shape shape = plan_entry(&store.classes, key.name.length, value.length, flags)
    cdef size_t length = key.name.length + value.length
    if not (is_worth_patching(key.shard, old) and fits(store, &shape, length)):
        return put(transaction, key, old, value, deadline)
    trip_watches(key, FOR_LOAD)
    cdef Status status = make_room_for(transaction, key, &old, &shape)
    if status == DONE and old:
        replace_patched(key, old, value, &shape, patches, count)
    elif status == DONE:  # the journal says that the old value was evicted
        insert(key, value, deadline, &shape)
    return status


cdef void begin_batch(Transaction* transaction, Item* items, size_t count) noexcept nogil:
    cdef uint32_t sizes[MAX_SHARDS]
    cdef Shard* shard
    cdef Entry* old
    cdef size_t i
    memset(sizes, 0, sizeof(sizes))
    for i in range(count):
        shard = items[i].key.shard
        sizes[shard.number] += 1
        mark_dirty(shard)
        set_batch_size(&shard.policy, sizes[shard.number])
        items[i].old_kind = SUPERSEDED  # which a key that comes twice also finds
        if has_steps(transaction) and (old := find(&items[i].key)):
            items[i].old_kind = kind_of(old)
            supersede(&items[i].key, old)
        end_step(transaction, shard)


cdef void take_back(
    Transaction* transaction, const Item* items, size_t stored, size_t count
) noexcept nogil:
    """Until the next attempt, others see the stored keys as evicted and not as half a write."""
    cdef Entry* old
    cdef size_t i
    for i in range(count):
        mark_dirty(items[i].key.shard)
        if i < stored:
            delete(&items[i].key)
        elif items[i].old_kind != SUPERSEDED and (old := find(&items[i].key)):
            set_kind(old, items[i].old_kind)
        end_step(transaction, items[i].key.shard)


cdef void end_batch(Transaction* transaction, const Item* items, size_t count) noexcept nogil:
    """Recovery resets these two fields itself, so a sound shard stays so."""
    cdef size_t i
    for i in range(count):
        set_batch_size(&items[i].key.shard.policy, 0)
        if has_steps(transaction):
            items[i].key.shard.state.superseded_hints = 0


cdef Status put_many(
    Transaction* transaction, Item* items, size_t count, Time deadline
) noexcept nogil:
    """Store all of the items or none. For what a death leaves of them, see recovery.pxd."""
    cdef Status status = DONE
    cdef size_t i, stored = 0
    for i in range(count):
        if not can_ever_fit(
            transaction.store, items[i].key.name.length, items[i].value.length, deadline
        ):
            delete(&items[i].key)
            end_step(transaction, items[i].key.shard)
            status = TOO_LARGE
    begin_batch(transaction, items, count)
    while status == DONE and stored < count:
        status = put(
            transaction,
            &items[stored].key,
            find(&items[stored].key),
            &items[stored].value,
            deadline,
        )
        end_step(transaction, items[stored].key.shard)
        if status == DONE:
            stored += 1
        transaction.must_finish = True
    if status != DONE:
        take_back(transaction, items, stored, count)
    end_batch(transaction, items, count)
    return status


cdef Copy copy_of(const Key* key, const Entry* entry, Cause cause) noexcept nogil:
    cdef Copy copy = Copy(
        Buffer(NULL, 0, 0, 0, False),
        kind_of(entry),
        is_compressed(entry),
        client_flags_of(entry),
        version_of(entry),
        cause,
        NULL,
    )
    copy_raw(key, entry, &copy.raw)
    return copy


cdef void compress_copy(Copy* copy, Buffer* spare) noexcept nogil:
    """`spare` is an empty buffer, which the caller discards. The plain value stays until then."""
    cdef Value value = raw_value(contents(&copy.raw), copy.kind, False)
    if value.data and reserve_bytes(spare, value.length):
        compress(&value, spare.data)
    if value.is_compressed:
        spare.end = value.length
        copy.raw, spare[0] = spare[0], copy.raw
        copy.is_compressed = True


cdef Status put_copy(
    Transaction* transaction, const Key* key, Entry* old, Copy* copy, Time deadline
) noexcept nogil:
    """Store a copy, and discard it."""
    cdef Value value = raw_value(contents(&copy.raw), copy.kind, copy.is_compressed)
    value.client_flags, value.version, value.cause = copy.client_flags, copy.version, copy.cause
    cdef Status status
    if copy.raw.failed:
        status = OUT_OF_MEMORY
    elif copy.patch:
        status = put_patched(transaction, key, old, &value, copy.patch, 1)
    else:
        status = put(transaction, key, old, &value, deadline)
    discard(&copy.raw)
    return status


cdef Status set_deadline(
    Transaction* transaction, const Key* key, Entry* entry, Time deadline
) noexcept nogil:
    cdef Copy copy
    if is_due(key.shard, deadline):
        delete(key)
    elif deadline == NEVER == deadline_of(entry):
        touch(key.shard, entry)
    elif can_hold_deadline(entry, deadline):
        touch(key.shard, entry)
        reschedule(key, entry, deadline)
    else:
        copy = copy_of(key, entry, BY_EXPIRE)
        return put_copy(transaction, key, entry, &copy, deadline)
    return DONE


cdef uint64_t next_version(Shard* shard) noexcept nogil:
    cdef uint64_t by_clock = unix_now(&shard.store.clock) * VERSIONS_PER_MS
    shard.state.last_version = max(shard.state.last_version + 1, by_clock)
    return shard.state.last_version


cdef Status give_version(Transaction* transaction, const Key* key, Entry* entry) noexcept nogil:
    """An entry has a version only once somebody asks, so that the others do not pay for one."""
    cdef Copy copy = copy_of(key, entry, UNSEEN)
    copy.version = next_version(key.shard)
    return put_copy(transaction, key, entry, &copy, deadline_of(entry))


cdef Time kept_deadline(const Key* key, const Entry* old, Time ttl) noexcept nogil:
    return deadline_of(old) if old else deadline_after(&key.shard.store.clock, ttl)


cdef Status increment(
    Transaction* transaction, const Key* key, int64_t delta, Time ttl, int64_t* total
) noexcept nogil:
    cdef Entry* old = find(key)
    if old and not old.flags & PACKED:
        return NOT_AN_INTEGER
    if add_overflows(unpack(&key.shard.heap.arena, old) if old else 0, delta, total):
        return OUT_OF_RANGE
    cdef Value value = integer_value(total[0], KIND_INTEGER)
    value.client_flags, value.cause = client_flags_of(old) if old else 0, BY_INCRBY
    return put(transaction, key, old, &value, kept_deadline(key, old, ttl))


cdef Status overwrite(
    Transaction* transaction, const Key* key, Entry* old, Splice splice, Time ttl
) noexcept nogil:
    """Write into a value, padding it with zeros up to the offset. It becomes plain bytes."""
    cdef size_t length = value_length(&key.shard.heap.arena, old) if old else 0
    cdef size_t kept = length - min(splice.offset + splice.replaced, length)  # after the splice
    cdef size_t new_length = splice.offset + splice.data.length + kept
    cdef Time deadline = kept_deadline(key, old, ttl)
    cdef bint shrinks = old and is_compressed(old)
    if not (shrinks or can_ever_fit(transaction.store, key.name.length, new_length, deadline)):
        return TOO_LARGE
    cdef uint32_t client_flags = client_flags_of(old) if old else 0
    cdef Copy copy = Copy(
        Buffer(NULL, 0, 0, 0, False), KIND_BYTES, False, client_flags, 0, splice.cause, NULL
    )
    cdef Buffer spare = Buffer(NULL, 0, 0, 0, False)
    cdef Patch patch
    cdef Status status = copy_value(key, old, &copy.raw) if old else DONE
    if status != DONE:
        discard(&copy.raw)
        return status
    if old and is_worth_patching(key.shard, old):
        copy.patch, patch.old_version = &patch, digest_of(contents(&copy.raw))
    if extend(&copy.raw, new_length - length):
        memset(copy.raw.data + length, 0, new_length - length)
        memmove(copy.raw.data + new_length - kept, copy.raw.data + length - kept, kept)
        memcpy(copy.raw.data + splice.offset, splice.data.data, splice.data.length)
        if copy.patch:
            patch.new_version = digest_of(contents(&copy.raw))
            patch.head, patch.tail = min(splice.offset, length), kept
            patch.data = bytes_at(copy.raw.data + patch.head, new_length - patch.head - kept)
        if shrinks:  # or one more byte could evict many entries
            compress_copy(&copy, &spare)
    status = put_copy(transaction, key, old, &copy, deadline)
    discard(&spare)
    return status


cdef Status duplicate(
    Transaction* transaction, const Key* source, Entry* entry, const Key* target, bint move
) noexcept nogil:
    """Give another key an entry's value, kind and deadline. A move needs every shard."""
    cdef Time deadline = deadline_of(entry)
    cdef size_t length = raw_length(&source.shard.heap.arena, entry)
    if not can_ever_fit(transaction.store, target.name.length, length, deadline):
        return TOO_LARGE
    cdef Copy copy = copy_of(source, entry, BY_RENAME_TO if move else BY_COPY_TO)
    copy.version = 0
    if move and not copy.raw.failed:
        delete_for(source, BY_RENAME_FROM)
        transaction.must_finish = True
    return put_copy(transaction, target, find(target), &copy, deadline)
