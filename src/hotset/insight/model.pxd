from libc.stdint cimport int64_t, uint32_t

from hotset.engine.base.lists cimport Handle
from hotset.engine.base.wheel cimport Time
from hotset.engine.local_table cimport Table


cdef struct Access:
    uint32_t hashed  # which stands for the key
    int64_t size
    Time now
    Time deadline


cdef class Model:
    cdef Table table
    cdef size_t entry_limit
    cdef int64_t size_limit

    cdef int empty(self) except -1
    cdef bint read(self, const Access* access, bint may_be_filled) noexcept
    cdef int fill(self, const Access* access, bint may_be_filled) except -1
    cdef int write(self, const Access* access) except -1
    cdef void delete(self, const Access* access) noexcept
    cdef void shrink_to_fit(self, Time now) noexcept
    cdef bint expire_one(self, Time now) noexcept
    cdef inline Handle find(self, const Access* access) noexcept
    cdef inline void evict(self, Time now, Handle exempt) noexcept
