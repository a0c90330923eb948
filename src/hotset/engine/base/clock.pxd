"""A store's time, in milliseconds.

It starts near zero, so that deadlines need few bits, and then follows the monotonic clock, so
setting the system's clock expires nothing. Before layout 3 it started at the Unix time.
"""

from libc.stdint cimport INT64_MAX, int64_t
from posix.time cimport (
    CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_REALTIME, clock_gettime, timespec,
)

from hotset.engine.base.machine cimport add_overflows
from hotset.engine.base.wheel cimport NEVER, Time


cdef struct Clock:
    int64_t origin_ns  # the store's time when the monotonic clock read zero
    Time wall_lead  # how far the system's clock was last seen ahead of the store's
    Time frozen_at  # when not zero, the time stands still here

cdef enum:
    NS_PER_MS = 1_000_000
    # The coarse clock lags by a scheduler tick, or by many on a stalled virtual machine.
    COARSE_LAG_MS = 1000


cdef inline int64_t read_ns(int source) noexcept nogil:
    cdef timespec time
    clock_gettime(source, &time)
    return time.tv_sec * <int64_t>1_000_000_000 + time.tv_nsec


cdef inline int64_t monotonic_ns() noexcept nogil:
    return read_ns(CLOCK_MONOTONIC)


cdef inline int64_t last_tick_ns() noexcept nogil:
    return read_ns(CLOCK_MONOTONIC_COARSE)


cdef inline Time coarse_monotonic_ms() noexcept nogil:
    return last_tick_ns() // NS_PER_MS


cdef inline Time now(const Clock* clock) noexcept nogil:
    return clock.frozen_at or (clock.origin_ns + monotonic_ns()) // NS_PER_MS


cdef inline Time unix_now(const Clock* clock) noexcept nogil:
    """As far as `wall_lead` last found."""
    return now(clock) + clock.wall_lead


cdef inline bint is_near(const Clock* clock, Time deadline) noexcept nogil:
    """False only if the deadline is surely still ahead. Costs a sixth of `now`."""
    return clock.frozen_at != 0 or deadline <= (
        (clock.origin_ns + last_tick_ns()) // NS_PER_MS + COARSE_LAG_MS
    )


cdef inline bint has_passed(const Clock* clock, Time deadline) noexcept nogil:
    return deadline != NEVER and is_near(clock, deadline) and deadline <= now(clock)


cdef inline Time shifted(Time time, Time by) noexcept nogil:
    """The sum, held within the range of deadlines."""
    cdef Time total = 0
    if add_overflows(time, by, &total):
        total = INT64_MAX if by > 0 else 0
    return min(max(total, 0), NEVER - 1)


cdef inline Time deadline_after(const Clock* clock, Time ttl) noexcept nogil:
    return NEVER if ttl == NEVER else shifted(now(clock), ttl)


cdef inline Time time_left(const Clock* clock, Time deadline) noexcept nogil:
    """For an entry that was just found alive, so at least a millisecond."""
    return NEVER if deadline == NEVER else max(deadline - now(clock), 1)


cdef inline Time wall_lead(Clock* clock) noexcept nogil:
    """Unix time minus the store's. It ignores jitter, so conversions round-trip exactly."""
    cdef Time before = now(clock)
    cdef Time wall = read_ns(CLOCK_REALTIME) // NS_PER_MS
    cdef Time after = now(clock)
    if not clock.frozen_at and not wall - after - 1 <= clock.wall_lead <= wall - before + 1:
        clock.wall_lead = wall - after
    return clock.wall_lead
