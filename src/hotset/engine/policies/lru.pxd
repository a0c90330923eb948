"""Least recently used: FIFO's queue, in which a hit goes to the back.

An entry's mark is the epoch in which it last went there. A reader that need not keep exact
order can leave an entry of the present epoch alone, because it is near the back already.
"""

from hotset.engine.base.lists cimport Handle, make_newest, push_newest
from hotset.engine.policies.fifo cimport QUEUE
from hotset.engine.policies.state cimport Policy, node_of


cdef enum:
    # An epoch ends once this share of the entries has gone to the back.
    EPOCHS_PER_TURNOVER = 16


cdef inline void count_arrival(const Policy* policy) noexcept nogil:
    policy.state.progress += 1
    if policy.state.progress * EPOCHS_PER_TURNOVER > policy.state.population:
        policy.state.progress = 0
        policy.state.epoch += 1


cdef inline void on_insert(const Policy* policy, Handle entry) noexcept nogil:
    count_arrival(policy)
    node_of(policy, entry).mark = policy.state.epoch
    push_newest(&policy.lists, QUEUE, entry)


cdef inline void on_hit(const Policy* policy, Handle entry) noexcept nogil:
    node_of(policy, entry).mark = policy.state.epoch
    make_newest(&policy.lists, QUEUE, entry)


cdef inline bint can_skip_hit(const Policy* policy, unsigned mark) noexcept nogil:
    return mark == policy.state.epoch % 256


cdef inline unsigned age_of(const Policy* policy, Handle entry) noexcept nogil:
    return (policy.state.epoch - node_of(policy, entry).mark) % 256
