"""Compare and swap on a key's value and kind, for a caller whose condition is Python code.

That cannot run under a shard's lock. So the caller reads the key, decides, and then has its change
made only if the key is still as it was read.
"""

from hotset.engine.base.buffer cimport Bytes, borrow
from hotset.engine.base.clock cimport deadline_after
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.compression cimport compress_if_long
from hotset.engine.entries.entry cimport Entry, kind_of
from hotset.engine.entries.value cimport Value, make_value
from hotset.engine.shards.conditions cimport compare_value
from hotset.engine.shards.gil cimport run_locked
from hotset.engine.shards.shard cimport delete, find
from hotset.engine.shards.transaction cimport DONE, Status, Transaction, shard_of
from hotset.engine.shards.writes cimport put
from hotset.engine.store.database cimport Database
from hotset.engine.store.layout cimport Key
from hotset.engine.store.ttls cimport native_ttl


cdef struct Exchange:
    Key key
    bint expects_entry
    bint expects_value  # or else any will do
    Bytes expected
    unsigned expected_kind
    bint deletes
    Value value
    Time deadline
    bint is_met


cdef Status run_exchange(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Exchange* request = <Exchange*>arguments
    cdef Entry* old = find(&request.key)
    cdef Status status = DONE
    request.is_met = (old != NULL) == request.expects_entry
    if old and request.expects_value:
        status = compare_value(&request.key, old, request.expected, &request.is_met)
        request.is_met = request.is_met and kind_of(old) == request.expected_kind
    if not request.is_met:
        return status
    if request.deletes:
        delete(&request.key)
        return DONE
    return put(transaction, &request.key, old, &request.value, request.deadline)


def exchange(Database db not None, bytes name, expected, new, ttl):
    """Change a key if it is as expected, and return whether it was.

    `expected` is a value with its kind, or else whether the key is there. `new` is a value with its
    kind, or None to delete. `ttl` is in milliseconds, and None never expires.
    """
    cdef Exchange request
    cdef bytes old_data, new_data
    request.key, request.deletes = db.key(name), new is None
    request.expects_entry, request.expects_value = bool(expected), type(expected) is tuple
    if request.expects_value:
        old_data, request.expected_kind = expected
        request.expected = borrow(old_data)
    if new is not None:
        new_data, kind = new
        request.value = make_value(borrow(new_data), kind)
        _owner = compress_if_long(db.view, &request.value)
        request.deadline = deadline_after(&db.view.clock, native_ttl(ttl))
    run_locked(db.view, shard_of(&request.key), run_exchange, &request)
    return request.is_met
