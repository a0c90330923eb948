"""Least recently used: FIFO's queue, in which a hit goes to the back."""

from hotset.engine.lists cimport Handle, push_newest, unlink
from hotset.engine.policies.fifo cimport QUEUE
from hotset.engine.policies.state cimport Policy


cdef inline void on_hit(const Policy* policy, Handle entry) noexcept nogil:
    if policy.lists.ends[QUEUE].older != entry:
        unlink(&policy.lists, entry)
        push_newest(&policy.lists, QUEUE, entry)
