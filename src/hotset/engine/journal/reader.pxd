from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.base.buffer cimport Buffer
from hotset.engine.store.layout cimport Journal
from hotset.engine.store.store cimport Store


cdef class Reader:
    cdef Store store
    cdef const Journal* journal
    cdef unsigned want
    cdef bint holds_back
    cdef bint has_overflow
    cdef readonly bint is_active
    cdef bint is_lost
    cdef uint64_t breaks  # the journal's count when this reader started
    cdef uint64_t pulled  # the position up to which the ring has been copied to `backlog`
    cdef uint64_t whole  # the end of the last committed transaction in that
    cdef uint64_t handled  # the end of the changes that have been dealt with
    cdef Buffer backlog

    cdef inline uint32_t* sleep_flag(self) noexcept nogil
    cdef void sleep(self, bint can_read) noexcept nogil
    cdef bint is_behind(self) noexcept nogil
    cdef void renew(self) noexcept nogil
    cdef void pull(self) noexcept nogil
    cdef void pull_from_ring(self) noexcept nogil
    cdef list take_changes(self)
