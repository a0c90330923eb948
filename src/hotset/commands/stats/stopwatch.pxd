"""Times a client's commands, for the meter and the slow log.

The precise clock is costly beside a GET. So one command starts when the last one ends, and
pipelined requests for the same command are timed together, each as their mean. A tick of the
coarse clock ends such a run, so a slow request is the last of its run, and gets the blame.
"""

from libc.stdint cimport int64_t

from hotset.commands.stats.meter cimport Histogram, count_calls
from hotset.engine.base.clock cimport NS_PER_MS, last_tick_ns, monotonic_ns


cdef enum:
    LONGEST_TICK_NS = 10 * NS_PER_MS

cdef struct Stopwatch:
    Histogram* histograms  # a meter's, by command
    int64_t started_ns  # when the request being run began, or the first untimed one did
    unsigned untimed  # requests that have run, whose time is counted with the next one's
    unsigned untimed_command


cdef inline int64_t count_run(
    Stopwatch* stopwatch, unsigned command, unsigned calls, bint failed
) noexcept nogil:
    cdef int64_t elapsed = max(monotonic_ns() - stopwatch.started_ns, 1)
    count_calls(&stopwatch.histograms[command], calls, elapsed, failed)
    stopwatch.started_ns += elapsed
    stopwatch.untimed = 0
    return elapsed


cdef inline int64_t lap(Stopwatch* stopwatch, unsigned command, bint failed) noexcept nogil:
    """Count a request that has just run, with the untimed ones before it. Return their time."""
    return count_run(stopwatch, command, stopwatch.untimed + 1, failed)


cdef inline bint leave_untimed(
    Stopwatch* stopwatch, unsigned command, int64_t slow_nanoseconds
) noexcept nogil:
    """Let a request be timed with the next, and return True, if it surely was not slow."""
    if slow_nanoseconds < LONGEST_TICK_NS or last_tick_ns() > stopwatch.started_ns:
        return False
    stopwatch.untimed += 1
    stopwatch.untimed_command = command
    return True


cdef inline void count_untimed(Stopwatch* stopwatch) noexcept nogil:
    """For when the next request does not run after all."""
    if stopwatch.untimed:
        count_run(stopwatch, stopwatch.untimed_command, stopwatch.untimed, False)
