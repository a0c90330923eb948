"""Alarms: one timer for each page, which stands in the wheel for all of the page's DATED entries.

Those entries then need no links of their own, which saves twelve bytes each. When an alarm is due,
the sweeper looks through its page, removes what has expired, and sets it for the earliest deadline
that remains.

An alarm is never later than the earliest deadline on its page. It may be earlier, since an entry
that leaves or is put off does not look for the next; that costs only a look. So whoever gives an
entry a date, or moves it to another page, must call `set_alarm_by`. Otherwise the entry would
still be invisible once it expired, but the sweeper would not free it.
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


cdef inline void set_alarm_by(const Alarms* alarms, PageNumber page, Time deadline) noexcept nogil:
    if deadline < alarm_time(alarms, page):
        change_deadline(alarms.wheel, alarm_of(alarms, page), deadline)
