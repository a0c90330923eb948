"""The one interface to every eviction policy. Each call takes constant time on average."""

from libc.stdint cimport uint32_t

# With "from package cimport module", Cython would not rebuild when the module changes.
cimport hotset.engine.policies.fifo as fifo
cimport hotset.engine.policies.lfu as lfu
cimport hotset.engine.policies.lru as lru
cimport hotset.engine.policies.tinylfu as tinylfu
from hotset.engine.base.lists cimport Handle, clear_list, relink, unlink
from hotset.engine.policies.state cimport POLICY_LISTS, Policy


cdef enum:  # in the order of POLICIES
    LRU
    FIFO
    LFU
    TINYLFU
    CHANGING_POLICY  # between any two of them: see changing.pxd

cdef enum:
    HOTTEST_BY_MARK = 127


cdef inline void clear_policy(const Policy* policy) noexcept nogil:
    cdef unsigned number
    policy.state.population = policy.state.progress = policy.state.epoch = 0
    for number in range(POLICY_LISTS):
        clear_list(&policy.lists, number)
    if policy.kind == TINYLFU:
        tinylfu.clear(policy)


cdef inline void enlist(const Policy* policy, Handle entry) noexcept nogil:
    policy.state.population += 1
    if policy.kind == LRU or policy.kind == FIFO:
        lru.on_insert(policy, entry)
    elif policy.kind == TINYLFU:
        tinylfu.on_insert(policy, entry)
    else:
        lfu.on_insert(policy, entry)


cdef inline void delist(const Policy* policy, Handle entry) noexcept nogil:
    policy.state.population -= 1
    if policy.kind == TINYLFU:
        tinylfu.count_out(policy, entry)
    unlink(&policy.lists, entry)


cdef inline void expect_insert(const Policy* policy, uint32_t hashed) noexcept nogil:
    """Prefetch what `on_insert` will read, while room is made."""
    if policy.kind == TINYLFU:
        tinylfu.expect_arrival(policy, hashed)


cdef inline void on_insert(const Policy* policy, Handle entry, uint32_t hashed) noexcept nogil:
    enlist(policy, entry)
    if policy.kind == TINYLFU:
        tinylfu.on_arrival(policy, entry, hashed)


cdef inline void on_hit(const Policy* policy, Handle entry) noexcept nogil:
    if policy.kind == LRU:
        lru.on_hit(policy, entry)
    elif policy.kind == TINYLFU:
        tinylfu.on_hit(policy, entry)
    elif policy.kind == LFU:
        lfu.on_hit(policy, entry)
    elif policy.kind == CHANGING_POLICY:
        lru.on_hit(policy, entry)


cdef inline void count_overtaking(const Policy* policy, Handle entry) noexcept nogil:
    """Before `on_hit`, for an owner that skips other hits: those entries are about to fall back."""
    if policy.kind == LRU and lru.age_of(policy, entry):
        lru.count_arrival(policy)


cdef inline bint can_skip_hit(const Policy* policy, unsigned mark) noexcept nogil:
    """Whether `on_hit` would hardly change the order for an entry with this mark."""
    if policy.kind == LRU:
        return lru.can_skip_hit(policy, mark)
    if policy.kind == TINYLFU:
        return tinylfu.can_skip_hit(policy, mark)
    return policy.kind == FIFO or lfu.can_skip_hit(policy, mark)


cdef inline unsigned rank_of(const Policy* policy, Handle entry) noexcept nogil:
    """Roughly how far an entry is from eviction, from zero to HOTTEST_BY_MARK."""
    if policy.kind == TINYLFU:
        return tinylfu.count_of(policy, entry) * 8 + (tinylfu.place_of(policy, entry) >> 3)
    if policy.kind == LFU:
        return lfu.count_of(policy, entry) * 4
    return HOTTEST_BY_MARK - min(lru.age_of(policy, entry), <unsigned>HOTTEST_BY_MARK)


cdef inline unsigned counted_hits(const Policy* policy, Handle entry) noexcept nogil:
    """Zero under a policy that does not count them."""
    if policy.kind == LFU:
        return lfu.count_of(policy, entry)
    if policy.kind == TINYLFU:
        # Its count starts at one, and leaves out the hit that first sets this bit.
        return max(tinylfu.count_of(policy, entry), 1u) - (
            0 if tinylfu.place_of(policy, entry) & tinylfu.IS_PROTECTED else 1
        )
    return 0


cdef inline void on_move(const Policy* policy, Handle moved) noexcept nogil:
    """The entry's Node was copied to this new place."""
    relink(&policy.lists, moved)


cdef inline void on_remove(const Policy* policy, Handle entry, uint32_t hashed) noexcept nogil:
    if policy.kind == TINYLFU:
        tinylfu.on_departure(policy, entry, hashed)
    delist(policy, entry)


cdef inline void set_batch_size(const Policy* policy, size_t count) noexcept nogil:
    """Keep a batch of this many new entries from evicting each other. Zero ends the batch."""
    if policy.kind == TINYLFU:
        policy.history.batch_size = count


cdef inline Handle pick_victim(const Policy* policy) noexcept nogil:
    """The entry that the caller must now evict, or NO_HANDLE if there is none."""
    if policy.kind == TINYLFU:
        return tinylfu.pick_victim(policy)
    if policy.kind == LFU:
        return lfu.pick_victim(policy)
    return fifo.pick_victim(policy)


cdef inline Handle pick_other_victim(const Policy* policy, Handle exempt) noexcept nogil:
    """Like `pick_victim`, but if it is the turn of `exempt`, that starts afresh instead."""
    cdef Handle victim = pick_victim(policy)
    if victim and victim == exempt:
        delist(policy, exempt)
        victim = pick_victim(policy)
        enlist(policy, exempt)
    return victim
