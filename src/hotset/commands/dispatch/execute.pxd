from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.request cimport Request
from hotset.engine.base.buffer cimport Buffer, discard


cdef enum:
    LARGEST_IDLE_BUFFER = 16 * 1024


cdef void prepare(Client client, Request* request) noexcept nogil
cdef void execute(Client client, Request* request) noexcept nogil
cdef void run(Client client, Request* request) noexcept nogil
cdef int finish_parked(Client client, object result) except -1


cdef inline void recycle(Buffer* buffer) noexcept nogil:
    if buffer.capacity > LARGEST_IDLE_BUFFER or buffer.failed:
        discard(buffer)
    buffer.end = 0
