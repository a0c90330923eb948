"""The reply barrier: holds back the replies to writes until the log has come far enough.

After a client's writes, the server notes the journal's present mark. The log's thread reports the
mark that it has reached, and a reply may pass once its own mark is at most an allowance beyond
that. With an fsync for every write the allowance is zero, so no client hears of a write that a
power cut could undo. Otherwise it only bounds how far writers can outrun the disk. One fsync
releases all the replies that were waiting, which makes it a group commit.

A mark is the journal's committed position plus its count of breaks, and both only grow. So a write
that went unrecorded also has a mark that the log has not reached, until a snapshot covers it. A
mark that was noted before the write's transaction ended would let its reply pass too early.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.store.store cimport Store


cdef class ReplyBarrier:
    cdef Store store
    cdef uint64_t reached
    cdef uint64_t allowance  # by how much the log may lag behind a reply
    cdef public bint is_closed  # while the disk fails, so that each reply is decided on its own
    cdef uint32_t is_asleep  # the log's thread
    cdef uint32_t is_asked

    cpdef uint64_t mark(self) noexcept
    cdef uint64_t present_mark(self) noexcept nogil
    cdef bint lets_pass(self, uint64_t mark) noexcept nogil
    cdef void ask_soon(self) noexcept nogil
