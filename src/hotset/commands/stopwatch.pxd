"""Times a client's commands, for the meter and the slow log.

Reading the clock costs a fifth of a GET. So one command starts when the last one ends, and small
pipelined requests for the same command are timed together, each as their mean.
"""

from libc.stdint cimport int64_t

from hotset.commands.client cimport Client
from hotset.commands.meter cimport count_calls
from hotset.commands.request cimport Request
from hotset.engine.clock cimport NS_PER_MS, monotonic_ns


cdef enum:
    SMALL = 1024  # bytes of a request and its reply


cdef inline int64_t lap(Client client, unsigned command, bint failed) noexcept nogil:
    """Count a request that has just run, with the untimed ones before it."""
    cdef int64_t elapsed = max(monotonic_ns() - client.started_ns, 1)
    count_calls(&client.meter.dials[command], client.untimed + 1, elapsed, failed)
    client.started_ns += elapsed
    client.untimed = client.transaction.has_waited = False
    return elapsed


cdef inline bint leave_untimed(
    Client client, const Request* request, size_t replied
) noexcept nogil:
    """Only a request that cannot have been slow, and that nobody is watching."""
    if (
        not request.recurs
        or request.size + replied > SMALL
        or client.transaction.has_waited
        or client.nesting
        or client.tracking is not None
        or client.limits.is_monitored
        or client.limits.slow_nanoseconds < NS_PER_MS
    ):
        return False
    client.untimed += 1
    client.untimed_command = request.route.number
    return True


cdef inline void count_untimed(Client client) noexcept nogil:
    """For when the next request does not run after all."""
    if client.untimed:
        client.untimed -= 1
        lap(client, client.untimed_command, False)
