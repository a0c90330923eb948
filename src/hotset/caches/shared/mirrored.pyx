"""Mirrored records: small values of hotset's own that outlast the death of any one process.

A process that dies in the middle of a write costs the shard that it was changing. A cache can load
its entries again, but a count is simply lost. So each of these records is stored twice, in two
shards: the original, and its mirror under the same name with one more byte.

Every operation holds both shards, and calls `end_step` before it turns from one to the other, so a
death empties at most one of them. A write changes the original first, so the original is the
record whenever it is there. The mirror lags only after a death between the two writes, and then it
lacks only a change that nobody was told of. A read restores whichever copy is missing.

A record is still lost if it loses both shards with no read or write between, or if both copies
are evicted. A store of one shard keeps both copies in it, so they go together.

Like the other records, these are in the store's last database, and `clear` on a cache leaves them.
"""

cimport cython

from hotset.caches.ticks cimport ticks_in
from hotset.engine.base.buffer cimport Buffer, Bytes, borrow, contents, discard
from hotset.engine.base.clock cimport deadline_after
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport DATABASES, Entry, deadline_of
from hotset.engine.entries.value cimport KIND_BYTES, Value, make_value
from hotset.engine.shards.conditions cimport compare_value
from hotset.engine.shards.gil cimport run_locked
from hotset.engine.shards.shard cimport delete, find, needs_touch, touch
from hotset.engine.shards.transaction cimport DONE, Status, Transaction, end_step, shard_of
from hotset.engine.shards.writes cimport put
from hotset.engine.store.database cimport Database
from hotset.engine.store.layout cimport Key, ShardSet, make_key


cdef enum:
    RECORDS = DATABASES - 1
    SCAN_STEP = 1000  # entries to look at under one lock

cdef struct Copies:
    Key original
    Key mirror

cdef struct Read:
    Copies copies
    bint is_found
    Buffer value

cdef struct Swap:
    Copies copies
    bint expects_record
    Bytes old
    Bytes new
    Time deadline
    bint is_swapped

cdef tuple SUFFIXES = tuple([bytes([number]) for number in range(256)])


cdef bytes locate(Database db, bytes name, Copies* copies):
    """Fill in a record's keys. Return the mirror's name, which must be kept while they are used."""
    cdef bytes mirror_name
    copies.original = make_key(db.view, RECORDS, borrow(name))
    for suffix in SUFFIXES:
        mirror_name = name + <bytes>suffix
        copies.mirror = make_key(db.view, RECORDS, borrow(mirror_name))
        if copies.mirror.shard != copies.original.shard or db.view.shard_count == 1:
            break
    return mirror_name


cdef inline ShardSet shards_of(const Copies* copies) noexcept:
    return shard_of(&copies.original) | shard_of(&copies.mirror)


cdef Entry* find_copy(Transaction* transaction, const Key* key, bint is_use) noexcept nogil:
    """Finding is a step of its own, since it removes an entry that has expired."""
    cdef Entry* entry = find(key)
    if entry and is_use and needs_touch(key.shard, entry):
        touch(key.shard, entry)
    end_step(transaction, key.shard)
    return entry


cdef Status put_copy(
    Transaction* transaction, const Key* key, Bytes record, Time deadline
) noexcept nogil:
    cdef Value value = make_value(record, KIND_BYTES)
    cdef Status status = put(transaction, key, find(key), &value, deadline)
    end_step(transaction, key.shard)
    return status


cdef Status run_read(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Read* read = <Read*>arguments
    cdef const Key* original_key = &read.copies.original
    cdef const Key* mirror_key = &read.copies.mirror
    cdef Entry* original = find_copy(transaction, original_key, True)
    cdef Entry* mirror = find_copy(transaction, mirror_key, True)
    cdef Entry* found = original if original else mirror
    read.is_found, read.value.end = found != NULL, 0
    if not found:
        return DONE
    cdef Status status = copy_value(original_key if original else mirror_key, found, &read.value)
    if status != DONE or (original and mirror):
        return status
    cdef const Key* missing = mirror_key if original else original_key
    return put_copy(transaction, missing, contents(&read.value), deadline_of(found))


cdef Status run_swap(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Swap* swap = <Swap*>arguments
    if swap.is_swapped:
        return finish_swap(transaction, swap)
    cdef const Key* key = &swap.copies.original
    cdef Entry* entry = find_copy(transaction, key, False)
    if not entry:
        key = &swap.copies.mirror
        entry = find_copy(transaction, key, False)
    cdef Status status = DONE
    cdef bint is_met = (entry != NULL) == swap.expects_record
    if entry and is_met:
        status = compare_value(key, entry, swap.old, &is_met)
    if not is_met:
        return status
    status = put_copy(transaction, &swap.copies.original, swap.new, swap.deadline)
    if status != DONE:
        return status
    swap.is_swapped = True
    status = put_copy(transaction, &swap.copies.mirror, swap.new, swap.deadline)
    if status != DONE:  # an old mirror must not outlast the original
        delete(&swap.copies.mirror)
        end_step(transaction, swap.copies.mirror.shard)
    return status


cdef Status finish_swap(Transaction* transaction, Swap* swap) noexcept nogil:
    """Write the mirror after it lacked room, unless a later change has been made meanwhile."""
    cdef Entry* original = find_copy(transaction, &swap.copies.original, False)
    cdef Status status = DONE
    cdef bint is_latest = False
    if original:
        status = compare_value(&swap.copies.original, original, swap.new, &is_latest)
    if not is_latest:
        return status
    return put_copy(transaction, &swap.copies.mirror, swap.new, swap.deadline)


@cython.final
cdef class MirroredRecords:
    """Those of whichever store a SharedCache is attached to. No name may be another plus a byte."""

    cdef object cache

    def __cinit__(self, cache):
        self.cache = cache

    def read(self, bytes name not None):
        """Return a record, or None. This is a use of it, and is neither a hit nor a miss."""
        cdef Database db = self.cache._db
        cdef Read read
        _mirror_name = locate(db, name, &read.copies)
        read.value = Buffer(NULL, 0, 0, 0, False)
        cdef Bytes record
        try:
            run_locked(db.view, shards_of(&read.copies), run_read, &read)
            record = contents(&read.value)
            return record.data[:record.length] if read.is_found else None
        finally:
            discard(&read.value)

    def swap(self, bytes name not None, bytes old, bytes new not None, seconds):
        """Store `new` for `seconds` if the record is still `old`, and return whether it was.

        An `old` of None means that it must be missing.
        """
        cdef Database db = self.cache._db
        cdef Swap swap
        _mirror_name = locate(db, name, &swap.copies)
        swap.expects_record, swap.is_swapped = old is not None, False
        swap.old, swap.new = borrow(old or b""), borrow(new)
        swap.deadline = deadline_after(&db.view.clock, ticks_in(seconds, 1000))
        run_locked(db.view, shards_of(&swap.copies), run_swap, &swap)
        return swap.is_swapped

    def delete(self, bytes name not None):
        """Remove both copies of a record at one moment, and return whether it was there."""
        cdef Database db = Database(self.cache._db.store, RECORDS)
        cdef Copies copies
        return db.delete(name, locate(db, name, &copies)) > 0

    def names(self, bytes prefix not None, Py_ssize_t length):
        """Scan for the names of a given length that begin with a prefix. One may come twice."""
        for names in Database(self.cache._db.store, RECORDS).scan_all(SCAN_STEP):
            for name in names:
                if name.startswith(prefix) and len(name) - length in (0, 1):
                    yield name[:length]
