"""Every way of storing a value. The transaction holds the shards of the keys.

An `old` or `entry` argument is what `find` just gave for the key. Any write may evict or
move entries, so such pointers are void afterwards. A `ttl` applies only to a new key.
"""

from libc.stdint cimport UINT32_MAX
from libc.string cimport memcpy, memset

from hotset.engine.buffer cimport contents, discard, extend
from hotset.engine.clock cimport deadline_after, has_passed
from hotset.engine.entry cimport (
    PACKED, SPILLED, TIMED, Shape, deadline_of, entry_class, kind_of, plan_entry,
)
from hotset.engine.layout cimport Shard
from hotset.engine.leases cimport revoke_leases
from hotset.engine.machine cimport add_overflows, count_bits
from hotset.engine.room cimport make_room
from hotset.engine.shard cimport delete, find, insert, remove, replace, reschedule, touch
from hotset.engine.transaction cimport DONE, NOT_AN_INTEGER, OUT_OF_MEMORY, OUT_OF_RANGE, TOO_LARGE
from hotset.engine.value cimport (
    KIND_BYTES, KIND_INTEGER, integer_value, make_value, read_value, unpack, value_length,
)
from hotset.engine.wheel cimport NEVER


cdef bint can_ever_fit(
    const Mapping* store, size_t key_size, size_t value_size, Time deadline
) noexcept nogil:
    if key_size + value_size > UINT32_MAX:
        return False
    cdef Shape shape = plan_entry(&store.classes, key_size, value_size, deadline != NEVER)
    return shape.demand.pages + count_bits(shape.demand.slots) <= store.pool_pages


cdef bint copy_value(const Key* key, const Entry* entry, Buffer* target) noexcept nogil:
    """Add an entry's value to a buffer. False if the process is out of memory."""
    cdef size_t length = value_length(&key.shard.heap.arena, entry)
    cdef char* added = extend(target, length)
    if added:
        read_value(&key.shard.heap.arena, entry, 0, length, added)
    return added != NULL


cdef Status put(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil:
    """Store a value. One that is too large, or already expired, removes the old one."""
    revoke_leases(key)
    return put_loaded(transaction, key, old, value, deadline)


cdef Status put_loaded(
    Transaction* transaction, const Key* key, Entry* old, const Value* value, Time deadline
) noexcept nogil:
    """Like `put`, for the result of a load, which does not outdate other loads."""
    cdef Shard* shard = key.shard
    cdef Mapping* store = shard.store
    cdef Status status
    cdef Shape shape = plan_entry(&store.classes, key.name.length, value.length, deadline != NEVER)
    cdef bint too_large = (
        shape.flags & SPILLED and not can_ever_fit(store, key.name.length, value.length, deadline)
    )
    if too_large or has_passed(&store.clock, deadline):
        if old:
            remove(shard, old)
        return TOO_LARGE if too_large else DONE

    if old:
        touch(shard, old)
    if not old or shape.flags & SPILLED or entry_class(&store.classes, old) != shape.size_class:
        shard.replacing = old
        status = make_room(transaction, key, shape.demand)
        old, shard.replacing = shard.replacing, NULL
        if status != DONE:
            return status
    if old:
        replace(key, old, value, deadline, &shape)
    else:
        insert(key, value, deadline, &shape)
    return DONE


cdef Status put_many(
    Transaction* transaction, const Item* items, size_t count, Time deadline
) noexcept nogil:
    """Store all of the items or none."""
    cdef Status status = DONE
    cdef size_t i, stored = 0
    for i in range(count):
        if not can_ever_fit(
            transaction.store, items[i].key.name.length, items[i].value.length, deadline
        ):
            delete(&items[i].key)
            status = TOO_LARGE
    while status == DONE and stored < count:
        status = put(
            transaction,
            &items[stored].key,
            find(&items[stored].key),
            &items[stored].value,
            deadline,
        )
        stored += status == DONE
        transaction.must_finish = True
    if status != DONE:
        # Until the next attempt, others see these keys as evicted and not as half a write.
        for i in range(stored):
            delete(&items[i].key)
    return status


cdef Status put_copy(
    Transaction* transaction, const Key* key, Entry* old, Buffer* copy, unsigned kind, Time deadline
) noexcept nogil:
    """Store a buffer's contents, and discard the buffer."""
    cdef Value value = make_value(contents(copy), kind)
    cdef Status status = (
        OUT_OF_MEMORY if copy.failed else put(transaction, key, old, &value, deadline)
    )
    discard(copy)
    return status


cdef Status set_deadline(
    Transaction* transaction, const Key* key, Entry* entry, Time deadline
) noexcept nogil:
    cdef Buffer copy = Buffer(NULL, 0, 0, 0, False)
    if has_passed(&transaction.store.clock, deadline):
        delete(key)
    elif entry.flags & TIMED:
        touch(key.shard, entry)
        reschedule(key.shard, entry, deadline)
    elif deadline == NEVER:
        touch(key.shard, entry)
    else:
        copy_value(key, entry, &copy)
        return put_copy(transaction, key, entry, &copy, kind_of(entry), deadline)
    return DONE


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
    return put(transaction, key, old, &value, kept_deadline(key, old, ttl))


cdef Status overwrite(
    Transaction* transaction, const Key* key, Entry* old, size_t offset, Bytes data, Time ttl
) noexcept nogil:
    """Write into a value, padding it with zeros up to the offset. It becomes plain bytes."""
    cdef size_t length = value_length(&key.shard.heap.arena, old) if old else 0
    cdef size_t new_length = max(length, offset + data.length)
    cdef Time deadline = kept_deadline(key, old, ttl)
    if not can_ever_fit(transaction.store, key.name.length, new_length, deadline):
        return TOO_LARGE
    cdef Buffer copy = Buffer(NULL, 0, 0, 0, False)
    if extend(&copy, new_length):
        if old:
            read_value(&key.shard.heap.arena, old, 0, length, copy.data)
        memset(copy.data + length, 0, new_length - length)
        memcpy(copy.data + offset, data.data, data.length)
    return put_copy(transaction, key, old, &copy, KIND_BYTES, deadline)


cdef Status duplicate(
    Transaction* transaction, const Key* source, Entry* entry, const Key* target, bint move
) noexcept nogil:
    """Give another key an entry's value, kind and deadline. A move needs every shard."""
    cdef Time deadline = deadline_of(entry)
    cdef unsigned kind = kind_of(entry)
    cdef size_t length = value_length(&source.shard.heap.arena, entry)
    cdef Buffer copy = Buffer(NULL, 0, 0, 0, False)
    if not can_ever_fit(transaction.store, target.name.length, length, deadline):
        return TOO_LARGE
    if copy_value(source, entry, &copy) and move:
        delete(source)
        transaction.must_finish = True
    return put_copy(transaction, target, find(target), &copy, kind, deadline)
