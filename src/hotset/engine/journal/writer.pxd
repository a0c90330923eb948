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
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hotset.engine.base.machine cimport atomic_add, unlocked_read
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.entry cimport Entry
from hotset.engine.journal.causes cimport Cause
from hotset.engine.store.layout cimport Journal, Shard


cdef enum:  # what readers may want: numbers of bits
    KEYS
    VALUES

cdef enum:  # a record's flags
    IS_NEW = 1
    HAS_VALUE = 2
    IS_COMPRESSED = 4

cdef struct Record:  # followed by the key, and the raw form of the value
    uint64_t author
    Time deadline
    uint32_t key_length
    uint32_t value_length
    uint32_t client_flags
    uint8_t cause
    uint8_t database
    uint8_t kind
    uint8_t flags


cdef void record_entry(Shard* shard, const Entry* entry, Cause cause, unsigned flags) noexcept nogil
cdef void record_flush(Shard* shard, Cause cause, unsigned database) noexcept nogil
cdef void commit(Shard* shard) noexcept nogil
cdef void recover_if_abandoned(const Journal* journal) noexcept nogil
cdef void set_author(uint64_t author) noexcept nogil


cdef inline bint is_journaling(const Shard* shard) noexcept nogil:
    return unlocked_read(&shard.store.journal.state.wanted) != 0


cdef inline void count_break(const Journal* journal) noexcept nogil:
    atomic_add(&journal.state.breaks, 1)


cdef inline bint is_filling(const Journal* journal) noexcept nogil:
    """Whether the throttler has left enough unread that it should be woken."""
    cdef uint64_t unread = unlocked_read(&journal.state.written) - journal.state.held_at
    return journal.state.is_held and unread > journal.length // 4
