"""Redis Cluster's slots. A cluster moves and copies them in groups of neighbours."""

from libc.stdint cimport uint8_t

from hotset.engine.base.buffer cimport Bytes


cdef enum:
    SLOT_COUNT = 16384
    # Clients fetch a list of ranges, which single slots would make sixteen times as long.
    GROUP_SIZE = 16
    GROUP_COUNT = 1024


cdef unsigned slot_of(Bytes key) noexcept nogil


cdef class SlotSet:
    cdef uint8_t members[GROUP_COUNT]


cdef inline bint has_slot(SlotSet slots, unsigned slot) noexcept nogil:
    return slots.members[slot // GROUP_SIZE]
