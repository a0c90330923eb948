"""Times a client's commands, for the meter and the slow log.

The precise clock is costly beside a GET. So one command starts when the last one ends, and
pipelined requests for the same command are timed together, each as their mean. A tick of the
coarse clock ends such a run, so a slow request is the last of its run, and gets the blame.
"""

from libc.stdint cimport int64_t

from hotset.commands.dispatch.client cimport Client
from hotset.commands.dispatch.request cimport Request
from hotset.commands.stats.meter cimport count_calls
from hotset.engine.base.clock cimport NS_PER_MS, last_tick_ns, monotonic_ns


cdef enum:
    LONGEST_TICK_NS = 10 * NS_PER_MS


cdef inline int64_t count_run(
    Client client, unsigned command, unsigned calls, bint failed
) noexcept nogil:
    cdef int64_t elapsed = max(monotonic_ns() - client.started_ns, 1)
    count_calls(&client.meter.dials[command], calls, elapsed, failed)
    client.started_ns += elapsed
    client.untimed = 0
    return elapsed


cdef inline int64_t lap(Client client, unsigned command, bint failed) noexcept nogil:
    """Count a request that has just run, with the untimed ones before it."""
    return count_run(client, command, client.untimed + 1, failed)


cdef inline bint leave_untimed(Client client, const Request* request) noexcept nogil:
    """Only a request that was not slow, and that nobody is watching."""
    if (
        not request.recurs
        or client.nesting
        or client.tracking is not None
        or client.limits.is_monitored
        or client.limits.slow_nanoseconds < LONGEST_TICK_NS
        or last_tick_ns() > client.started_ns
    ):
        return False
    client.untimed += 1
    client.untimed_command = request.route.number
    return True


cdef inline void count_untimed(Client client) noexcept nogil:
    """For when the next request does not run after all."""
    if client.untimed:
        count_run(client, client.untimed_command, client.untimed, False)
