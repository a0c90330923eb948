"""First in, first out: one queue, which hits leave alone. Entries join it as in lru.pxd."""

from hotset.engine.base.lists cimport Handle, oldest
from hotset.engine.policies.state cimport Policy


cdef enum:
    QUEUE = 0


cdef inline Handle pick_victim(const Policy* policy) noexcept nogil:
    return oldest(&policy.lists, QUEUE)
