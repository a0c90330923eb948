from libc.stdint cimport uint64_t

from hotset.commands.dispatch.handler cimport Handler, Shortcut
from hotset.engine.base.buffer cimport Bytes


cdef enum:
    LONGEST_NAME = 23

cdef enum:  # dialects, in the order of table.DIALECTS
    REDIS
    MEMCACHED
    HTTP
    DIALECT_COUNT

cdef struct Spec:  # what dispatch needs of one command or subcommand
    char name[LONGEST_NAME + 1]  # for a subcommand, its parent's
    size_t name_length
    uint64_t ending  # of the name, which for most is all of it
    unsigned number
    unsigned name_words  # of a request: one, or two for a subcommand
    int arity
    int first_key
    int last_key
    int key_step
    int first_value
    bint writes
    bint only_removes
    bint returns_values
    bint may_get
    bint has_movable_keys
    bint spreads  # it writes or publishes
    bint needs_data  # it is refused while the store is loading
    bint needs_auth
    bint takes_any_size
    bint suits_scripts
    bint is_queued  # between MULTI and EXEC
    bint may_be_queued
    bint suits_subscribers
    unsigned subcommand_count  # they have the numbers that follow its own
    Handler handler  # NULL for a Python command
    Shortcut shortcut


cdef class Native:
    cdef Handler handler
    cdef Shortcut shortcut


cdef Native native(Handler handler, Shortcut shortcut=*)
cdef const Spec* find_spec(unsigned dialect, Bytes name) noexcept nogil
cdef const Spec* find_subcommand(const Spec* parent, Bytes name) noexcept nogil
cdef object command_of(const Spec* spec)
