from libc.stdint cimport uint64_t

from hotset.commands.dispatch.handler cimport Handler, Shortcut
from hotset.engine.base.buffer cimport Bytes


cdef enum:
    LONGEST_NAME = 23

cdef enum:  # dialects, in the order of table.DIALECTS
    REDIS
    MEMCACHED
    DIALECT_COUNT

cdef struct Route:
    char name[LONGEST_NAME + 1]
    size_t name_length
    uint64_t ending  # of the name, which for most is all of it
    unsigned number
    int arity
    int first_key
    int last_key
    int key_step
    int first_value
    bint writes
    bint spreads  # it writes or publishes
    bint needs_data  # it must wait until the store is loaded
    bint needs_auth
    bint suits_scripts  # surely; for the others the command table says
    bint is_queued  # between MULTI and EXEC
    bint may_be_queued
    bint suits_subscribers
    Handler handler  # NULL for a Python command
    Shortcut shortcut


cdef const Route* route_named(unsigned dialect, Bytes name) noexcept nogil
cdef object command_of(const Route* route)
