from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.request cimport Request


cdef void prepare(Client client, Request* request) noexcept nogil
cdef void execute(Client client, Request* request) noexcept nogil
cdef void run(Client client, Request* request) noexcept nogil
cdef int finish_parked(Client client, object result) except -1
