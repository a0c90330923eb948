from libc.stdint cimport int64_t, uint32_t, uint64_t

from hotset.engine.base.buffer cimport Buffer, Bytes


cdef enum Collection:
    ARRAY
    SET
    MAP
    PUSH

cdef struct Label:  # of the next value, for a protocol that names its values
    Bytes key
    uint32_t client_flags
    uint64_t version


cdef class Reply:
    cdef Buffer output
    cdef public int version
    cdef readonly size_t errors
    cdef Label label

    cdef void status(self, const char* text) noexcept nogil
    cdef void error(self, const char* text) noexcept nogil
    cdef void integer(self, int64_t number) noexcept nogil
    cdef void null(self) noexcept nogil
    cdef char* open_string(self, size_t length) noexcept nogil
    cdef void close_string(self, size_t length) noexcept nogil
    cdef void collection(self, Collection kind, size_t length) noexcept nogil
    cdef void null_collection(self) noexcept nogil
    cdef void verbatim(self, Bytes text) noexcept nogil
    cdef void decimal(self, const char* text) noexcept nogil
    cdef void boolean(self, bint truth) noexcept nogil

    cdef void string(self, Bytes data) noexcept nogil
    cdef int result(self, object value) except -1
