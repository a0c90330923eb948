"""Records in a store: small values of hotset's own, which are not entries of the cache.

They are in the store's last database, so a snapshot carries them, and a SharedCache's length and
keys leave them out. Each is evicted like any entry, so a read must count as a use. It counts as
neither a hit nor a miss, since the application did not ask for it.
"""

from hotset.engine.base.buffer cimport Buffer, Bytes, borrow, contents, discard
from hotset.engine.base.clock cimport time_left
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport DATABASES, Entry, deadline_of
from hotset.engine.entries.value cimport KIND_BYTES, Value, make_value
from hotset.engine.journal.causes cimport BY_DEL
from hotset.engine.shards.conditions cimport IF_ABSENT, IF_EQUAL, Condition, condition_of
from hotset.engine.shards.gil cimport run_locked
from hotset.engine.shards.shard cimport find, needs_touch, remove, touch
from hotset.engine.shards.transaction cimport DONE, Status, Transaction, shard_of
from hotset.engine.shards.writes cimport put
from hotset.engine.store.database cimport Database
from hotset.engine.store.layout cimport Key, make_key
from hotset.engine.store.ttls cimport native_ttl


cdef struct Read:
    Key key
    bint reinserts
    bint is_found
    Buffer value
    Time deadline


cdef Status run_read(Transaction* transaction, void* arguments) noexcept nogil:
    """If reinserting lacks room, the record is lost, as if it had been evicted."""
    cdef Read* read = <Read*>arguments
    cdef Entry* entry = find(&read.key)
    cdef Status status
    cdef Value value
    read.is_found, read.value.end = entry != NULL, 0
    if not entry:
        return DONE
    read.deadline = deadline_of(entry)
    status = copy_value(&read.key, entry, &read.value)
    if status == DONE and read.reinserts:
        remove(read.key.shard, entry, BY_DEL)
        value = make_value(contents(&read.value), KIND_BYTES)
        return put(transaction, &read.key, NULL, &value, read.deadline)
    if needs_touch(read.key.shard, entry):
        touch(read.key.shard, entry)
    return status


def read_record(Database db not None, bytes name, bint reinserts):
    """A record and the seconds that it has left; or None if there is none.

    `reinserts` makes it the newest entry, for a policy that takes no notice of use.
    """
    cdef Key key = make_key(db.view, DATABASES - 1, borrow(name))
    cdef Read read = Read(key, reinserts, False, Buffer(NULL, 0, 0, 0, False), NEVER)
    cdef Bytes value
    try:
        run_locked(db.view, shard_of(&key), run_read, &read)
        if not read.is_found:
            return None
        value = contents(&read.value)
        left = None if read.deadline == NEVER else time_left(&db.view.clock, read.deadline) / 1000.0
        return value.data[:value.length], left
    finally:
        discard(&read.value)


def swap_record(Database db not None, bytes name, bytes old, bytes new, ttl):
    """Store `new` if the record is `old`, or is absent and `old` is None. Return whether it was.

    `ttl` is in milliseconds, and None never expires.
    """
    cdef Condition condition = condition_of(IF_ABSENT if old is None else IF_EQUAL)
    cdef Bytes expected = borrow(old or b"")
    cdef Database records = Database(db.store, DATABASES - 1)
    condition.value = &expected
    return records.write(borrow(name), borrow(new), KIND_BYTES, native_ttl(ttl), &condition)
