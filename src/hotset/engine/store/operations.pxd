"""What each of a Database's writes does while it holds its shards.

Each is an Operation for `run_locked`, with a struct of its arguments and then its results. It
may run without the GIL, and runs again if it lacked room.
"""

from libc.stdint cimport int64_t

from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry
from hotset.engine.entries.value cimport Value, value_length
from hotset.engine.journal.causes cimport BY_APPEND
from hotset.engine.shards.conditions cimport Condition, put_if
from hotset.engine.shards.shard cimport find
from hotset.engine.shards.transaction cimport DONE, Status, Transaction
from hotset.engine.shards.writes cimport (
    Item, Splice, duplicate, increment, overwrite, put_many, set_deadline,
)
from hotset.engine.store.layout cimport Key


cdef struct Set:
    Key key
    Value value
    Time deadline
    const Condition* condition
    bint is_met

cdef struct SetMany:
    Item* items
    size_t count
    Time deadline

cdef struct Overwrite:
    Key key
    Splice splice  # an append's offset is filled in
    size_t limit
    Time ttl  # for a new key
    size_t old_length

cdef struct Increment:
    Key key
    int64_t delta
    Time ttl  # for a new key
    bint may_create
    bint has_counted
    int64_t total

cdef struct Expire:
    Key key
    Time deadline
    bint was_present

cdef struct Duplicate:
    Key source
    Key target
    bint is_same_key
    bint replaces
    bint moves
    bint has_source
    bint is_refused


cdef inline Status run_set(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Set* request = <Set*>arguments
    return put_if(
        transaction,
        &request.key,
        find(&request.key),
        &request.value,
        request.deadline,
        request.condition,
        &request.is_met,
    )


cdef inline Status run_set_many(Transaction* transaction, void* arguments) noexcept nogil:
    cdef SetMany* request = <SetMany*>arguments
    return put_many(transaction, request.items, request.count, request.deadline)


cdef inline Status run_overwrite(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Overwrite* request = <Overwrite*>arguments
    cdef Entry* old = find(&request.key)
    request.old_length = value_length(&request.key.shard.heap.arena, old) if old else 0
    if request.splice.cause == BY_APPEND:
        request.splice.offset = request.old_length
    if request.splice.offset + request.splice.data.length > request.limit:
        return DONE
    return overwrite(transaction, &request.key, old, request.splice, request.ttl)


cdef inline Status run_increment(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Increment* request = <Increment*>arguments
    request.has_counted = request.may_create or find(&request.key) != NULL
    if not request.has_counted:
        return DONE
    return increment(transaction, &request.key, request.delta, request.ttl, &request.total)


cdef inline Status run_expire(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Expire* request = <Expire*>arguments
    cdef Entry* entry = find(&request.key)
    request.was_present = entry != NULL
    return set_deadline(transaction, &request.key, entry, request.deadline) if entry else DONE


cdef inline Status run_duplicate(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Duplicate* request = <Duplicate*>arguments
    request.is_refused = find(&request.target) != NULL and not request.replaces
    cdef Entry* entry = find(&request.source)
    request.has_source = entry != NULL
    if not entry or request.is_refused or request.is_same_key:
        return DONE
    return duplicate(transaction, &request.source, entry, &request.target, request.moves)
