"""Hierarchical timer wheel: finds due entries in O(1) each.

A time is read as digits in base 32, and each digit has a level of 32 buckets. A node waits at the
level of the highest digit in which its deadline differs from the wheel's time, in that digit's
bucket. So the lowest occupied bucket of the lowest level is always the next to need attention.
When its turn comes, the wheel's time jumps to it, and its nodes are given out or drop to lower
levels. That happens one node at a time, so the work can stop anywhere.

A node is in exactly one bucket while it has a deadline, and that bucket's turn is never later than
the deadline. Writing an earlier deadline without `change_deadline` would break this.

The wheel only reclaims memory. Reads check the deadline themselves, so a late sweep never serves
stale data.
"""

from libc.stdint cimport int64_t, uint32_t

from hotset.engine.base.lists cimport (
    NO_HANDLE, Handle, Links, Lists, address_of, clear_list, oldest, push_newest, relink, unlink,
)
from hotset.engine.base.machine cimport bit, highest_bit, lowest_bit


ctypedef int64_t Time  # never negative; the unit is the owner's

cdef extern from "<stdint.h>":
    const Time NEVER "INT64_MAX"

cdef enum:
    DIGIT_BITS = 5
    BUCKETS_PER_LEVEL = 32
    LEVELS = 13  # enough digits for any Time
    BUCKETS = LEVELS * BUCKETS_PER_LEVEL

cdef packed struct Timer:
    Links links
    Time deadline

cdef struct WheelState:
    Time time
    Time next_turn  # no bucket needs attention before this
    uint32_t turning  # the bucket being emptied
    uint32_t occupied[LEVELS]  # a set bit's bucket may since have become empty
    Links ends[BUCKETS]

cdef struct Wheel:
    Lists buckets  # its arena gives the address of a node's Timer
    WheelState* state


cdef inline Timer* timer_of(const Wheel* wheel, Handle node) noexcept nogil:
    return <Timer*>address_of(&wheel.buckets.arena, node)


cdef inline void clear_wheel(const Wheel* wheel) noexcept nogil:
    cdef unsigned i
    wheel.state.time = wheel.state.turning = 0
    wheel.state.next_turn = NEVER
    for i in range(LEVELS):
        wheel.state.occupied[i] = 0
    for i in range(BUCKETS):
        clear_list(&wheel.buckets, i)


cdef inline void schedule(const Wheel* wheel, Handle node, Time deadline) noexcept nogil:
    """Give a deadline, or NEVER, to a node that is in no bucket."""
    timer_of(wheel, node).deadline = deadline
    if deadline == NEVER:
        return
    cdef WheelState* state = wheel.state
    cdef Time due = max(deadline, state.time)
    cdef unsigned level = highest_bit((due ^ state.time) | 1) // DIGIT_BITS
    cdef unsigned below = level * DIGIT_BITS
    cdef unsigned digit = (due >> below) % BUCKETS_PER_LEVEL
    push_newest(&wheel.buckets, level * BUCKETS_PER_LEVEL + digit, node)
    state.occupied[level] |= bit(digit)
    state.next_turn = min(state.next_turn, deadline, (due >> below) << below)


cdef inline void unschedule(const Wheel* wheel, Handle node) noexcept nogil:
    if timer_of(wheel, node).deadline != NEVER:
        unlink(&wheel.buckets, node)


cdef inline void change_deadline(const Wheel* wheel, Handle node, Time deadline) noexcept nogil:
    """A node whose deadline is put off stays where it is, and moves when its turn comes."""
    if timer_of(wheel, node).deadline <= deadline != NEVER:
        timer_of(wheel, node).deadline = deadline
    else:
        unschedule(wheel, node)
        schedule(wheel, node, deadline)


cdef inline void timer_moved(const Wheel* wheel, Handle node) noexcept nogil:
    if timer_of(wheel, node).deadline != NEVER:
        relink(&wheel.buckets, node)


cdef inline bint start_next_turn(const Wheel* wheel, Time now) noexcept nogil:
    """Advance to the earliest occupied bucket, unless its time is still to come."""
    cdef WheelState* state = wheel.state
    cdef unsigned level = 0
    while level < LEVELS and not state.occupied[level]:
        level += 1
    if level == LEVELS:
        state.next_turn = NEVER
        return False
    cdef unsigned digit = lowest_bit(state.occupied[level])
    cdef unsigned below = level * DIGIT_BITS
    cdef Time higher_digits = (state.time >> below) // BUCKETS_PER_LEVEL
    state.next_turn = (higher_digits * BUCKETS_PER_LEVEL + digit) << below
    if state.next_turn > now:
        return False
    state.time = state.next_turn
    state.turning = level * BUCKETS_PER_LEVEL + digit
    state.occupied[level] &= ~bit(digit)
    return True


cdef inline Handle next_due(const Wheel* wheel, Time now, int64_t* budget) noexcept nogil:
    """A node whose deadline has come, which the caller must unschedule.

    Each node handled costs one from the budget. NO_HANDLE means that none is due, or
    that the budget is spent.
    """
    cdef Handle node
    cdef Time deadline
    while budget[0] > 0 and wheel.state.next_turn <= now and wheel.state.time <= now:
        node = oldest(&wheel.buckets, wheel.state.turning)
        if not node:
            start_next_turn(wheel, now)
            continue
        budget[0] -= 1
        deadline = timer_of(wheel, node).deadline
        if deadline <= now:
            return node
        unlink(&wheel.buckets, node)
        schedule(wheel, node, deadline)
    return NO_HANDLE
