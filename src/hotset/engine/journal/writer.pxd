"""The journal: one ring of every process's changes, which is off while nobody reads it.

A record's sequence number is its position in the stream of bytes. A thread takes the journal's
lock with its first record, and keeps it until it has released every shard that it changed. So a
transaction's records lie together, and then `committed` moves past all of them at once.

Writers overwrite what slow readers have not read, unless one reader holds them back. Whoever makes
a change that goes unrecorded counts a break, from which readers know that they must start again.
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
    """For the reader that holds writers back."""
    cdef uint64_t unread = unlocked_read(&journal.state.written) - journal.state.held_at
    return journal.state.is_held and unread > journal.length // 4
