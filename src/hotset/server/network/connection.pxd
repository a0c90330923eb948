from libc.stdint cimport uint32_t

from hotset.engine.base.buffer cimport Buffer, Bytes
from hotset.engine.base.wheel cimport Time
from hotset.protocols.session cimport Overlap, Session
from hotset.server.network.budget cimport Account, SharedReply


cdef enum:
    READ_SIZE = 64 * 1024
    SPARES = 2  # one is being filled while the other waits to be sent

cdef struct Workspace:  # a reactor's, lent to each connection in turn so that it stays in cache
    int poller
    Time now
    Overlap overlap
    Buffer spares[SPARES]  # for output
    unsigned spare_count
    char input[READ_SIZE]

cdef enum Need:  # what a connection needs its reactor to do, with the GIL
    NOTHING
    PARKING
    CLOSING


cdef class Connection:
    cdef readonly Session session
    cdef readonly object socket
    cdef Account account
    cdef bint lacks_room  # for input that has come
    cdef SharedReply* shared  # replies that go before the output, or NULL
    cdef bint has_added_shared  # rather than found it there
    cdef object tls  # None without TLS
    cdef Buffer wire  # encrypted, and not yet sent
    cdef Time handshake_since  # zero once it is done
    cdef int descriptor
    cdef uint32_t interest
    cdef bint has_read_all
    cdef bint input_ended
    cdef bint draining  # the server is stopping: answer what has come, and no more
    cdef bint lingering
    cdef bint parked
    cdef bint is_held  # its replies wait for the log
    cdef size_t earlier  # bytes of replies that came before those
    cdef Time request_since  # when the oldest incomplete request began, or zero
    cdef Time blocked_since  # since when replies have waited on a silent client, or zero

    cdef bint run_requests(self, uint32_t events, Workspace* workspace) noexcept nogil
    cdef Need send_replies(self, Workspace* workspace) noexcept nogil
    cdef inline void ration(self) noexcept nogil
    cdef inline size_t held(self) noexcept nogil
    cdef size_t memory(self) noexcept nogil
    cdef void settle(self) noexcept nogil
    cdef void release(self, Workspace* workspace) noexcept nogil
    cdef void share_output(self, Workspace* workspace) noexcept nogil
    cdef inline Bytes unsent(self) noexcept nogil
    cdef inline void take_unsent(self, size_t length, Workspace* workspace) noexcept nogil
    cdef inline bint read(self, Workspace* workspace) noexcept nogil
    cdef bint decrypt(self, Bytes data, Workspace* workspace) noexcept nogil
    cdef void encrypt(self, Workspace* workspace) noexcept nogil
    cdef inline bint write(self, Workspace* workspace) noexcept nogil
    cdef inline Need plan(self, Workspace* workspace) noexcept nogil
    cdef Need finish(self, Workspace* workspace) noexcept nogil
    cdef bint discard_input(self) noexcept nogil
    cdef Need wait_for(self, uint32_t interest, Workspace* workspace) noexcept nogil
