"""The journal's writer. The journal is one ring of every process's changes, off while unread.

A record's sequence number is its position in an endless stream of bytes, of which the ring holds
the latest. Three positions tell readers what they may trust:

- `reached` moves before bytes are written, so a reader can tell if its copy was overwritten;
- `written` moves after they are;
- `committed` moves at the end of a transaction.

A thread takes the journal's lock with its first record, and keeps it until it has released every
shard that it changed. So a transaction's records lie together, are committed together, and are in
the order in which each key changed. The next holder drops what a dead one had not committed.

Writers overwrite what slow readers have not read. One reader, the throttler, may hold them back,
but only while it makes progress.

A reader is either right or knows that it is not. So whoever makes a change that goes unrecorded,
as when a dirty shard is emptied or the lock cannot be had, must count a break.

A record has a cause, for notifications, and an operation, for copies of the store. Before layout 4
the store may be shared with a hotset that knows no operations. So its records have none, and a
reader works out from the cause what they do.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hotset.engine.base.machine cimport atomic_add, bit, unlocked_read
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry
from hotset.engine.journal.causes cimport (
    BY_DEL, BY_EVICTION, BY_EXPIRE, BY_EXPIRY, BY_FLUSHALL, BY_FLUSHDB, BY_PERSIST, BY_RENAME_FROM,
    Cause,
)
from hotset.engine.journal.operations cimport (
    DELETE, FLUSH_ALL, FLUSH_DATABASE, PUT, RETIME, Operation,
)
from hotset.engine.journal.patch cimport Patch
from hotset.engine.store.layout cimport Journal, Shard


cdef enum:  # what readers may want: numbers of bits
    KEYS
    VALUES

cdef enum:  # a record's flags
    IS_NEW = 1
    HAS_VALUE = 2  # a put has none unless a reader wants values
    IS_COMPRESSED = 4
    FLAG_BITS = 4  # the operation is above them

cdef struct Record:  # followed by the key, and then the raw form of the value or a patch
    uint64_t author
    Time deadline
    uint32_t key_length
    uint32_t value_length
    uint32_t client_flags
    uint8_t cause
    uint8_t database
    uint8_t kind
    uint8_t flags


cdef void record_entry(
    Shard* shard, const Entry* entry, Operation operation, Cause cause, unsigned flags
) noexcept nogil
cdef void record_patch(
    Shard* shard, const Entry* entry, Cause cause, const Patch* patch
) noexcept nogil
cdef void record_flush(Shard* shard, Cause cause, unsigned database) noexcept nogil
cdef void commit(Shard* shard) noexcept nogil
cdef void recover_if_abandoned(const Journal* journal) noexcept nogil
cdef void set_author(uint64_t author) noexcept nogil


cdef inline bint is_journaling(const Shard* shard) noexcept nogil:
    return unlocked_read(&shard.store.journal.state.wanted) != 0


cdef inline bint wants_values(const Shard* shard) noexcept nogil:
    return (unlocked_read(&shard.store.journal.state.wanted) & bit(VALUES)) != 0


cdef inline bint records_operations(const Shard* shard) noexcept nogil:
    return shard.store.layout_version >= 4


cdef inline Operation operation_of(const Record* record) noexcept nogil:
    if record.flags >> FLAG_BITS:
        return <Operation>(record.flags >> FLAG_BITS)
    if record.cause in (BY_EXPIRE, BY_PERSIST) and not record.flags & HAS_VALUE:
        return RETIME
    if record.cause in (BY_DEL, BY_RENAME_FROM, BY_EXPIRY, BY_EVICTION):
        return DELETE
    if record.cause == BY_FLUSHDB:
        return FLUSH_DATABASE
    return FLUSH_ALL if record.cause == BY_FLUSHALL else PUT


cdef inline void count_break(const Journal* journal) noexcept nogil:
    atomic_add(&journal.state.breaks, 1)


cdef inline bint is_filling(const Journal* journal) noexcept nogil:
    """Whether the throttler has left enough unread that it should be woken."""
    cdef uint64_t unread = unlocked_read(&journal.state.written) - journal.state.held_at
    return journal.state.is_held and unread > journal.length // 4
