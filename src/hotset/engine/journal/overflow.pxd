from libc.stdint cimport uint64_t

from hotset.engine.base.buffer cimport Buffer
from hotset.engine.store.layout cimport Journal, JournalState


cdef void open_overflow(void* reader, const JournalState* state, uint64_t position) noexcept nogil
cdef void close_overflow(void* reader) noexcept nogil
cdef bint begin_pull(void* reader, Buffer* backlog, uint64_t* pulled) noexcept nogil
cdef void end_pull(uint64_t pulled) noexcept nogil
cdef bint has_own_reader(const Journal* journal) noexcept nogil
cdef void save_unread(const Journal* journal) noexcept nogil
