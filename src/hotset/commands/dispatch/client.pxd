from libc.stdint cimport int64_t

from hotset.commands.dispatch.reply cimport Reply
from hotset.commands.dispatch.state cimport Inbox, Multi, Scratch, Traffic
from hotset.commands.stats.meter cimport Meter
from hotset.commands.stats.stopwatch cimport Stopwatch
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
    cdef Time default_ttl
    cdef readonly object password

    cdef public bint is_monitored  # Monitors sets it
    cdef public bint is_loading  # Availability sets these three
    cdef public bint refuses_writes
    cdef public bint refuses_removals
    cdef public SlotSet owned  # Ownership sets these three, in a cluster
    cdef public SlotSet served  # the owned slots that are not being handed over
    cdef public int64_t serves_until_ns


cdef class Parked:
    cdef readonly object coroutine
    cdef object command
    cdef list words
    cdef bint repeats  # the coroutine only waits, and then the request is run again


cdef class Client:
    cdef object dispatcher
    cdef readonly Limits limits
    cdef readonly object peer
    cdef readonly unsigned dialect
    cdef readonly Reply reply
    cdef readonly Database db
    cdef Meter meter  # of the thread that runs its requests

    # What its commands have made of it
    cdef public bint authenticated
    cdef public bint closing  # no further request is run
    cdef public bint is_subscribed
    cdef public bint is_monitor
    cdef public object tracking
    cdef public bint has_written  # since its transport last looked
    cdef public bint has_strict_reply  # likewise; see server/held_replies.py

    # The request under way
    cdef Transaction transaction
    cdef readonly Nesting nesting
    cdef public int slot  # in a cluster, of the transaction or the script
    cdef readonly Parked parked

    # Each of these belongs to one module, which state.pxd names
    cdef Stopwatch stopwatch
    cdef Traffic traffic
    cdef Scratch scratch
    cdef Multi multi
    cdef Inbox inbox
    cdef public object on_push  # is called when the inbox stops being empty
    cdef public object catch_up  # leaves the invalidations that are due in it; None if it gets none
