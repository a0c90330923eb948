"""Holds back the replies to writes until the log has come far enough.

A mark is the journal's committed position plus its count of breaks. So a write that went
unrecorded also has a mark that the log has not reached, until a snapshot covers it.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.store.store cimport Store


cdef class ReplyBarrier:
    cdef Store store
    cdef uint64_t reached
    cdef uint64_t allowance  # by how much the log may lag behind a reply
    cdef uint32_t is_asleep  # the log's thread
    cdef uint32_t is_asked

    cpdef uint64_t mark(self) noexcept
    cdef uint64_t present_mark(self) noexcept nogil
    cdef bint lets_pass(self, uint64_t mark) noexcept nogil
    cdef void ask_soon(self) noexcept nogil
