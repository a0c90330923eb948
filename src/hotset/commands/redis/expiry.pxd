from hotset.commands.dispatch.client cimport Client
from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.wheel cimport Time


cdef enum:  # how a time is given
    MILLISECONDS = 0
    SECONDS = 1
    UNIX_TIME = 2


cdef bint read_deadline(
    Client client, Bytes word, unsigned form, Time least, Time* deadline
) noexcept nogil
