from hotset.commands.client cimport Client
from hotset.commands.native cimport Handler
from hotset.engine.buffer cimport Bytes
from hotset.engine.layout cimport Key
from hotset.engine.lookahead cimport Lookahead


cdef enum:
    LONGEST_NAME = 23

cdef struct Route:  # a row of the command table, readable without the GIL
    char name[LONGEST_NAME + 1]
    size_t name_length
    unsigned number
    int arity
    int first_key
    int last_key
    int key_step
    int first_value
    bint writes
    bint needs_auth
    Handler handler  # NULL for a Python command

cdef struct Request:
    const Bytes* words
    size_t count
    size_t size  # in bytes, as it was sent
    const Route* route  # NULL if the command is unknown
    Key key  # the first, if there is one
    Lookahead ahead


cdef const Route* route_named(Bytes name) noexcept nogil
cdef void prepare(Client client, Request* request) noexcept nogil
cdef void execute(Client client, Request* request) noexcept nogil
cdef int finish_parked(Client client, object result) except -1
