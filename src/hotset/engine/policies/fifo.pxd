"""First in, first out: one queue, which hits leave alone."""

from hotset.engine.lists cimport Handle, oldest, push_newest
from hotset.engine.policies.state cimport Policy


cdef enum:
    QUEUE = 0


cdef inline void on_insert(const Policy* policy, Handle entry) noexcept nogil:
    push_newest(&policy.lists, QUEUE, entry)


cdef inline Handle pick_victim(const Policy* policy) noexcept nogil:
    return oldest(&policy.lists, QUEUE)
