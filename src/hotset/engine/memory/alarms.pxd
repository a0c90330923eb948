"""An alarm for each page, which stands in the timer wheel for all of the page's DATED entries.

So those entries need no links of their own. An alarm is never later than the earliest of their
deadlines. It may be earlier, since an entry that leaves or is put off does not look for the next.
"""

from hotset.engine.base.lists cimport Handle
from hotset.engine.base.wheel cimport NEVER, Time, Wheel, change_deadline, timer_of, unschedule
from hotset.engine.memory.pool cimport PageNumber


cdef struct Alarms:  # Timers in a table, with handles that are below those of any entry
    const Wheel* wheel
    Handle first
    Handle end  # zero in a layout that has none
    unsigned spacing


cdef inline Handle alarm_of(const Alarms* alarms, PageNumber page) noexcept nogil:
    return alarms.first + page * alarms.spacing


cdef inline bint is_alarm(const Alarms* alarms, Handle node) noexcept nogil:
    return node < alarms.end


cdef inline PageNumber page_with(const Alarms* alarms, Handle alarm) noexcept nogil:
    return (alarm - alarms.first) // alarms.spacing


cdef inline Time alarm_time(const Alarms* alarms, PageNumber page) noexcept nogil:
    return timer_of(alarms.wheel, alarm_of(alarms, page)).deadline if alarms.end else NEVER


cdef inline void adopt_alarm(const Alarms* alarms, PageNumber page) noexcept nogil:
    """Of a page that comes into use, whatever its last owner left there."""
    if alarms.end:
        timer_of(alarms.wheel, alarm_of(alarms, page)).deadline = NEVER


cdef inline void cancel_alarm(const Alarms* alarms, PageNumber page) noexcept nogil:
    if alarms.end:
        unschedule(alarms.wheel, alarm_of(alarms, page))
        adopt_alarm(alarms, page)


cdef inline void ring_by(const Alarms* alarms, PageNumber page, Time deadline) noexcept nogil:
    if deadline < alarm_time(alarms, page):
        change_deadline(alarms.wheel, alarm_of(alarms, page), deadline)
