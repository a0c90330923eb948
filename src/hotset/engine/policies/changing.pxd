"""Changes from one policy to another in short steps, and keeps the order of eviction.

Every policy evicts from its lists in the order of their numbers, roughly, and can start from
entries that are all in the first list with a mark of zero. So a change has three parts:

1. `begin_change` joins the lists, in constant time.
2. The owner calls `relabel` for every entry, at its own pace. Meanwhile the policy is LRU with an
   epoch that stays at zero, so each entry that is inserted or hit gets that mark too.
3. `end_change` starts the new policy.

Counts of hits are not carried over. It would break if anything gave an entry another mark between
the first part and the last, since tinylfu trusts a mark to name its entry's list.
"""

cimport hotset.engine.policies.tinylfu as tinylfu
from hotset.engine.base.lists cimport Handle, append_list
from hotset.engine.policies.fifo cimport QUEUE
from hotset.engine.policies.interface cimport CHANGING_POLICY, LRU, TINYLFU
from hotset.engine.policies.state cimport POLICY_LISTS, Policy, node_of


cdef inline void begin_change(Policy* policy) noexcept nogil:
    cdef unsigned number
    for number in range(QUEUE + 1, POLICY_LISTS):
        append_list(&policy.lists, number, QUEUE)
    policy.state.progress = policy.state.epoch = 0
    policy.kind = CHANGING_POLICY


cdef inline void relabel(const Policy* policy, Handle entry) noexcept nogil:
    node_of(policy, entry).mark = 0


cdef inline void end_change(Policy* policy, unsigned kind) noexcept nogil:
    policy.kind = kind
    if kind == TINYLFU:
        tinylfu.clear(policy)
    elif kind == LRU:
        policy.state.epoch = 1  # or every entry would seem to have just been used
