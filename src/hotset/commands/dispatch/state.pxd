"""The parts of a client's state. Each is changed by one owner, and others at most read it.

They are structs within the Client, so that reaching one costs no pointer.
"""

from cpython.ref cimport PyObject

from hotset.engine.base.buffer cimport Buffer, discard
from hotset.engine.base.wheel cimport Time


cdef enum:
    LARGEST_IDLE_BUFFER = 16 * 1024

cdef struct Traffic:  # counted on the way in and out, for CLIENT LIST, INFO and the timeouts
    size_t commands
    size_t received
    size_t sent
    size_t backlog  # bytes that were received, and are not yet run
    size_t set_aside  # bytes of replies that have left the output, and are not yet sent
    Time active_at  # on the coarse monotonic clock
    const char* command_name  # of the last command

cdef struct Scratch:  # owned by execute.pyx, and good for one request
    Buffer keys  # hashed, if the request has several
    Buffer handler  # for the handler's own use
    Buffer prepared  # values that were compressed before locking; see values.pxd
    Buffer deferred  # values to decompress after unlocking
    PyObject* words  # borrowed, if the request was made from Python objects; see caller.pyx
    unsigned processor  # that the thread was lately on

cdef struct Multi:  # owned by redis/transactions.pyx; execute.pyx fills the queue
    bint is_open  # between MULTI and EXEC
    bint is_aborted  # a request was refused, so EXEC will be
    size_t count  # of the queued requests
    Buffer queue
    Buffer watches

cdef struct Inbox:  # owned by services/pushes.pyx
    Buffer messages
    size_t unread  # bytes of messages that are in the output, and that the client has yet to read
    bint is_overrun


cdef inline void recycle(Buffer* buffer) noexcept nogil:
    """Empty a buffer, and keep its memory for the next request unless that is much."""
    if buffer.capacity > LARGEST_IDLE_BUFFER or buffer.failed:
        discard(buffer)
    buffer.end = 0
