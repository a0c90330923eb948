"""Least frequently used, with ageing: one list for each count of hits.

Ageing halves every count in O(1) by appending each list to the one for half its count.
An entry's mark keeps the epoch in which it was last counted, and catches up at its next hit.
"""

from libc.stdint cimport uint64_t

from hotset.engine.base.lists cimport NO_HANDLE, Handle, append_list, oldest, push_newest, unlink
from hotset.engine.policies.state cimport POLICY_LISTS, Policy, node_of


cdef enum:
    COUNTS = POLICY_LISTS
    EPOCHS = 256 // COUNTS
    # Counts halve after evicting the population this many times over: a scan several
    # times the cache's size leaves the favourites, and former favourites do fade.
    TURNOVERS_PER_EPOCH = 4
    # A cache of a few entries would otherwise forget between two uses.
    SHORTEST_EPOCH = 256


cdef inline void file_under(const Policy* policy, Handle entry, unsigned count) noexcept nogil:
    node_of(policy, entry).mark = policy.state.epoch % EPOCHS * COUNTS + count
    push_newest(&policy.lists, count, entry)


cdef inline void on_insert(const Policy* policy, Handle entry) noexcept nogil:
    file_under(policy, entry, 0)


cdef inline unsigned count_of(const Policy* policy, Handle entry) noexcept nogil:
    cdef unsigned mark = node_of(policy, entry).mark
    return (mark % COUNTS) >> ((policy.state.epoch - mark // COUNTS) % EPOCHS)


cdef inline void on_hit(const Policy* policy, Handle entry) noexcept nogil:
    unlink(&policy.lists, entry)
    file_under(policy, entry, min(count_of(policy, entry) + 1, <unsigned>COUNTS - 1))


cdef inline void age(const Policy* policy) noexcept nogil:
    cdef unsigned count
    for count in range(1, COUNTS):
        append_list(&policy.lists, count, count // 2)
    policy.state.epoch += 1
    policy.state.progress = 0


cdef inline Handle pick_victim(const Policy* policy) noexcept nogil:
    cdef unsigned count
    policy.state.progress += 1
    if policy.state.progress > max(
        policy.state.population * TURNOVERS_PER_EPOCH, <uint64_t>SHORTEST_EPOCH
    ):
        age(policy)
    for count in range(COUNTS):
        if oldest(&policy.lists, count):
            return oldest(&policy.lists, count)
    return NO_HANDLE


cdef inline bint can_skip_hit(const Policy* policy, unsigned mark) noexcept nogil:
    return mark == policy.state.epoch % EPOCHS * COUNTS + COUNTS - 1
