from libc.stdint cimport int64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.reply cimport Reply
from hotset.commands.dispatch.request cimport Request
from hotset.engine.base.buffer cimport Buffer


cdef class Recording(Reply):
    cdef size_t position  # of playback

    cdef inline void token(self, int kind, int64_t number) noexcept nogil
    cdef object play(self)
    cdef object next_value(self)


cdef class Caller:
    cdef readonly Client client
    cdef Buffer views

    cdef int begin(self, Request* request, object words, int64_t started_ns) except -1
    cdef void end(self) noexcept
