"""Conditional set: stores a value only if the key is as its writer expects.

The test and the write happen in one hold of the key's shard, so nothing can come between them.
"""

from libc.stdint cimport uint64_t

from hotset.engine.base.buffer cimport Buffer, Bytes, contents, discard, starts_with
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport COMPRESSED, PACKED, SPILLED, Entry, body_of, version_of
from hotset.engine.entries.value cimport Value, value_length
from hotset.engine.shards.transaction cimport DONE, Status, Transaction
from hotset.engine.shards.watches cimport FOR_LOAD, Watch, is_intact
from hotset.engine.shards.writes cimport next_version, put, put_loaded
from hotset.engine.store.layout cimport Key


cdef enum ConditionKind:
    ALWAYS
    IF_ABSENT
    IF_PRESENT
    IF_EQUAL  # the key has the bytes in `value`
    IF_SAME_VERSION  # the key has `version`, and the new value gets the next one
    IF_WATCH_INTACT  # for the result of a load: nothing has tripped `watch` since it began

cdef struct Condition:
    ConditionKind kind
    const Bytes* value
    uint64_t version
    const Watch* watch


cdef inline Condition condition_of(ConditionKind kind) noexcept nogil:
    """The caller fills in the field that its kind needs, if there is one."""
    return Condition(kind, NULL, 0, NULL)


cdef inline Status compare_value(
    const Key* key, const Entry* entry, Bytes expected, bint* is_equal
) noexcept nogil:
    is_equal[0] = False
    if value_length(&key.shard.heap.arena, entry) != expected.length:
        return DONE
    if not entry.flags & (PACKED | COMPRESSED | SPILLED):
        is_equal[0] = starts_with(body_of(entry) + entry.key_length, expected)
        return DONE
    cdef Buffer copy = Buffer(NULL, 0, 0, 0, False)
    cdef Status status = copy_value(key, entry, &copy)
    is_equal[0] = status == DONE and starts_with(contents(&copy).data, expected)
    discard(&copy)
    return status


cdef inline Status test_condition(
    const Condition* condition, const Key* key, const Entry* old, bint* is_met
) noexcept nogil:
    if condition.kind == IF_WATCH_INTACT:
        is_met[0] = is_intact(key.shard, condition.watch[0], FOR_LOAD)
    elif not old:
        is_met[0] = condition.kind == IF_ABSENT
    elif condition.kind == IF_EQUAL:
        return compare_value(key, old, condition.value[0], is_met)
    elif condition.kind == IF_SAME_VERSION:
        is_met[0] = condition.version != 0 and condition.version == version_of(old)
    else:
        is_met[0] = condition.kind == IF_PRESENT
    return DONE


cdef inline Status test_and_put(
    Transaction* transaction,
    const Key* key,
    Entry* old,
    Value* value,
    Time deadline,
    const Condition* condition,
    bint* is_met,
) noexcept nogil:
    cdef Status status = test_condition(condition, key, old, is_met)
    if not is_met[0]:
        return status
    if condition.kind == IF_WATCH_INTACT:
        return put_loaded(transaction, key, old, value, deadline)
    if condition.kind == IF_SAME_VERSION:
        value.version = next_version(key.shard)  # it will probably be asked for again
    return put(transaction, key, old, value, deadline)


cdef inline Status put_if(
    Transaction* transaction,
    const Key* key,
    Entry* old,
    Value* value,
    Time deadline,
    const Condition* condition,
    bint* is_met,
) noexcept nogil:
    """Like `put`, if the condition is met. One that is not met is no failure, and gives DONE.

    It is kept small enough for the compiler to inline, so that a plain SET pays for no call.
    """
    if condition.kind != ALWAYS:
        return test_and_put(transaction, key, old, value, deadline, condition, is_met)
    is_met[0] = True
    return put(transaction, key, old, value, deadline)
