from libc.stdint cimport int64_t

from hotset.commands.dispatch.reply cimport Reply
from hotset.commands.stats.meter cimport Meter
from hotset.engine.base.buffer cimport Buffer
from hotset.engine.base.wheel cimport Time
from hotset.engine.hash_slots cimport SlotSet
from hotset.engine.shards.transaction cimport Transaction
from hotset.engine.store.database cimport Database


cdef enum Nesting:  # whether a command runs within EXEC or a script; see nesting.pxd
    NOT_NESTED
    WITHOUT_GIL
    WITH_GIL

cdef enum:
    NO_SLOT = -1


cdef class Limits:
    cdef readonly size_t max_key_size
    cdef readonly size_t max_value_size
    cdef readonly size_t max_arguments
    cdef readonly size_t max_line_size
    cdef readonly size_t max_request_size
    cdef readonly size_t max_unread
    cdef readonly size_t max_unread_pushes
    cdef readonly int64_t slow_nanoseconds
    cdef public bint is_monitored
    cdef public bint is_loading
    cdef public bint refuses_writes
    cdef Time default_ttl
    cdef public SlotSet owned  # these three are None or zero outside a cluster
    cdef public SlotSet served  # those of them that are not being handed over
    cdef public int64_t serves_until_ns


cdef class Client:
    cdef readonly object host
    cdef readonly object peer
    cdef readonly Limits limits
    cdef readonly Reply reply
    cdef readonly Database db
    cdef public bint authenticated
    cdef public bint closing  # no further request is run
    cdef readonly unsigned dialect
    cdef readonly bint is_queuing
    cdef public bint is_subscribed
    cdef public bint is_monitor
    cdef public object tracking
    cdef readonly Nesting nesting
    cdef public int slot  # in a cluster, of the transaction or the script under way
    cdef bint has_written  # since the transport last looked
    cdef public object parked  # the coroutine whose result is the next reply
    cdef tuple parked_call  # its command and words
    cdef public bint must_repeat  # the coroutine only waits, and then the request is run anew

    cdef Meter meter  # of the thread that runs its requests
    cdef unsigned processor  # that the thread was lately on
    cdef int64_t started_ns  # when the request being run began, or the first untimed one did
    cdef unsigned untimed  # requests that have run, whose time is counted with the next one's
    cdef unsigned untimed_command

    cdef readonly size_t commands
    cdef readonly size_t received
    cdef readonly size_t sent
    cdef Time active_at  # on the coarse monotonic clock
    cdef const char* command_name

    cdef Buffer input  # received, and not yet run
    cdef Transaction transaction
    cdef Buffer keys  # of the request being run, if it has several
    cdef Buffer scratch  # for the command being run
    cdef Buffer prepared  # these two are for values.pxd
    cdef Buffer deferred

    cdef Buffer queue  # these four are for transactions.pyx
    cdef readonly size_t queued
    cdef bint is_spoiled  # a request was refused, so EXEC will be
    cdef Buffer watches

    cdef Buffer inbox  # these four are for pushes.pyx
    cdef public object on_push  # is called when the inbox stops being empty
    cdef size_t unread_pushes
    cdef bint is_overrun
