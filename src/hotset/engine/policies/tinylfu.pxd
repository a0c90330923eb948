"""Window TinyLFU: a new entry waits in an LRU window, and enters the main part by frequency.

The main part is a segmented LRU: an entry is on probation until it is hit, and then protected. To
evict, the window's oldest entry, the candidate, is compared with the oldest on probation, its
rival. The one that was used less often goes. So a scan passes through the window and leaves the
main part alone.

A resident's count is in its mark, so a hit touches no sketch. The count goes into the sketch when
the entry leaves, and comes back with its key. Counts halve with each epoch. A mark records the
epoch of its count, and the halving is done when it is next read.

The window's size follows two smaller sketches, the margins, which are ghost lists of the latest
victims of the window and of the main part. A key that returns from one would have been a hit with
a little more room on that side, so the boundary moves that way. With the window at its largest,
this is LRU.

A sketch that is wrong costs only hits. But an entry's mark must name the list that it is in, and
the History must count those lists exactly, or a victim is sought in an empty list.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from hotset.engine.base.lists cimport NO_HANDLE, Handle, oldest, push_newest, unlink
from hotset.engine.base.machine cimport prefetch
from hotset.engine.policies.sketch cimport HIGHEST_COUNT, Sketch, recall, remember, word_for
from hotset.engine.policies.state cimport History, Policy, node_of


cdef enum:  # the lists
    PROBATION  # the main part's entries that are next to go
    WINDOW
    PROTECTED

cdef enum:  # a mark holds a count, then one of these places, then the count's epoch
    ON_PROBATION = 0x00
    IN_WINDOW = 0x10
    IS_PROTECTED = 0x20
    REREAD_IN_WINDOW = 0x30
    PLACE = 0x30
    EPOCH_SHIFT = 6
    EPOCHS = 4

cdef enum:
    WHOLE = 1 << 30  # the window's share is in these parts
    # A tenth holds most bursts of references to a new key, and leaves frequency most of the room.
    FIRST_SHARE = WHOLE // 10
    # Neither side vanishes, or it would have no victims whose return could widen it. This is also
    # the longest step, so that one key cannot swing a small cache.
    LEAST_SHARE = WHOLE // 100
    # A margin is an eighth of the population, in words of four keys. A wider one would
    # measure what a much larger side could gain, and a narrower one would see too few returns.
    POPULATION_PER_MARGIN_WORD = 32
    # Entries. Once half a margin's worth of keys has returned, the window has crossed the cache.
    STEP = 16
    # As in segmented LRU, a fifth of the main part is on probation.
    PROTECTED_PER_PROBATION = 4
    # Counts halve after this many populations of new entries, as in the TinyLFU paper. Hits
    # do not age them: a cache that is hitting has no reason to forget.
    TURNOVERS_PER_EPOCH = 10
    # Bounds the work of one eviction to some tens of microseconds.
    MOST_MOVES = 1024


cdef inline size_t history_size(size_t span) noexcept nogil:
    """The bytes for a History that suits a population of up to `span`."""
    return sizeof(History) + (span + 2 * margin_length(span)) * sizeof(uint64_t)


cdef inline uint32_t span_within(size_t size) noexcept nogil:
    """The inverse of `history_size`, rounded down."""
    if size < history_size(1):
        return 0
    cdef size_t words = (size - history_size(0)) // sizeof(uint64_t)
    return words * POPULATION_PER_MARGIN_WORD // (POPULATION_PER_MARGIN_WORD + 2)


cdef inline uint32_t margin_length(uint32_t span) noexcept nogil:
    return max(span // POPULATION_PER_MARGIN_WORD, <uint32_t>1)


cdef inline Sketch counts_of(const History* history) noexcept nogil:
    return Sketch(<uint64_t*>(history + 1), history.span)


cdef inline Sketch margin_of(const History* history, bint of_window) noexcept nogil:
    cdef uint32_t length = margin_length(history.span)
    return Sketch(<uint64_t*>(history + 1) + history.span + (length if of_window else 0), length)


cdef inline void clear(const Policy* policy) noexcept nogil:
    memset(policy.history, 0, sizeof(History))
    policy.history.window_share = FIRST_SHARE


cdef inline unsigned place_of(const Policy* policy, Handle entry) noexcept nogil:
    return node_of(policy, entry).mark & PLACE


cdef inline unsigned count_of(const Policy* policy, Handle entry) noexcept nogil:
    cdef unsigned mark = node_of(policy, entry).mark
    return (mark & HIGHEST_COUNT) >> ((policy.state.epoch - (mark >> EPOCH_SHIFT)) % EPOCHS)


cdef inline void set_mark(
    const Policy* policy, Handle entry, unsigned place, unsigned count
) noexcept nogil:
    node_of(policy, entry).mark = (
        (policy.state.epoch << EPOCH_SHIFT) | place | min(count, <unsigned>HIGHEST_COUNT)
    )


cdef inline void move_to(const Policy* policy, unsigned number, Handle entry) noexcept nogil:
    unlink(&policy.lists, entry)
    push_newest(&policy.lists, number, entry)


cdef inline void put_on_probation(const Policy* policy, Handle entry) noexcept nogil:
    count_out(policy, entry)
    set_mark(policy, entry, ON_PROBATION, count_of(policy, entry))
    move_to(policy, PROBATION, entry)


cdef inline void limit_protected(const Policy* policy) noexcept nogil:
    cdef History* history = policy.history
    cdef uint64_t on_probation = policy.state.population - history.in_window - history.protected
    if history.protected > on_probation * PROTECTED_PER_PROBATION:
        put_on_probation(policy, oldest(&policy.lists, PROTECTED))


cdef inline void on_insert(const Policy* policy, Handle entry) noexcept nogil:
    policy.history.in_window += 1
    set_mark(policy, entry, IN_WINDOW, 1)
    push_newest(&policy.lists, WINDOW, entry)


cdef inline void on_hit(const Policy* policy, Handle entry) noexcept nogil:
    cdef unsigned place = place_of(policy, entry)
    # Programs often read a key twice for one use, so the first hit in the window is not counted.
    cdef unsigned count = count_of(policy, entry) + (0 if place == IN_WINDOW else 1)
    if policy.history.batch_size:  # a batch's keys are safe only in the window
        count_out(policy, entry)
        policy.history.in_window += 1
        place = IN_WINDOW
    set_mark(policy, entry, place | IS_PROTECTED, count)
    move_to(policy, WINDOW if place & IN_WINDOW else PROTECTED, entry)
    if place == ON_PROBATION:
        policy.history.protected += 1
        limit_protected(policy)


cdef inline bint can_skip_hit(const Policy* policy, unsigned mark) noexcept nogil:
    return mark == (((policy.state.epoch % EPOCHS) << EPOCH_SHIFT) | IS_PROTECTED | HIGHEST_COUNT)


cdef inline void count_out(const Policy* policy, Handle entry) noexcept nogil:
    policy.history.in_window -= 1 if place_of(policy, entry) & IN_WINDOW else 0
    policy.history.protected -= 1 if place_of(policy, entry) == IS_PROTECTED else 0


cdef inline void adapt(const Policy* policy, bint widens) noexcept nogil:
    cdef uint32_t step = min(<uint64_t>WHOLE * STEP // policy.state.population, LEAST_SHARE)
    cdef uint32_t share = policy.history.window_share
    policy.history.window_share = (
        min(share + step, <uint32_t>(WHOLE - LEAST_SHARE))
        if widens
        else max(share - step, <uint32_t>LEAST_SHARE)
    )


cdef inline void expect_arrival(const Policy* policy, uint32_t hashed) noexcept nogil:
    prefetch(word_for(counts_of(policy.history), hashed))
    prefetch(word_for(margin_of(policy.history, True), hashed))
    prefetch(word_for(margin_of(policy.history, False), hashed))


cdef inline void on_arrival(const Policy* policy, Handle entry, uint32_t hashed) noexcept nogil:
    """Look up a key that was just inserted."""
    cdef History* history = policy.history
    if not history.span:  # nothing has been evicted yet
        return
    policy.state.progress += 1
    if policy.state.progress > policy.state.population * TURNOVERS_PER_EPOCH:
        policy.state.progress = 0
        policy.state.epoch += 1
    set_mark(policy, entry, IN_WINDOW, recall(counts_of(history), hashed) + 1)
    if recall(margin_of(history, True), hashed):
        adapt(policy, True)
    elif recall(margin_of(history, False), hashed):
        adapt(policy, False)


cdef inline void on_departure(const Policy* policy, Handle entry, uint32_t hashed) noexcept nogil:
    """Note a key that is about to be removed. One that expired or was deleted keeps its count."""
    cdef History* history = policy.history
    if history.span and count_of(policy, entry):
        remember(counts_of(history), hashed, count_of(policy, entry))
    if history.span and entry == history.victim:
        remember(margin_of(history, place_of(policy, entry) & IN_WINDOW), hashed, 1)
    history.victim = NO_HANDLE


cdef inline void fit_sketches(const Policy* policy) noexcept nogil:
    """A new span scrambles the sketches, so it follows only a large change of population."""
    cdef uint64_t wanted = min(policy.state.population, <uint64_t>policy.history_capacity)
    cdef uint64_t span = policy.history.span
    if not span - span // 4 <= wanted <= span + span // 4:
        policy.history.span = wanted


cdef inline Handle pick_victim(const Policy* policy) noexcept nogil:
    cdef History* history = policy.history
    cdef uint64_t window_size = max(
        policy.state.population * history.window_share // WHOLE, <uint64_t>history.batch_size + 1
    )
    cdef Handle candidate = oldest(&policy.lists, WINDOW)
    fit_sketches(policy)
    # An oversized window gives the main part only keys that have come back. So where none do,
    # the main part stays empty and takes no room.
    for _ in range(MOST_MOVES):
        if history.in_window <= window_size or count_of(policy, candidate) < 2:
            break
        put_on_probation(policy, candidate)
        candidate = oldest(&policy.lists, WINDOW)
    limit_protected(policy)
    cdef Handle rival = oldest(&policy.lists, PROBATION)
    if not rival:
        history.victim = candidate
    elif history.in_window < window_size:
        history.victim = rival
    else:
        history.victim = loser_of(policy, candidate, rival)
    return history.victim


cdef inline Handle loser_of(const Policy* policy, Handle candidate, Handle rival) noexcept nogil:
    """A tie keeps the rival, so that a loop over too many keys hits on some of them."""
    cdef unsigned count = count_of(policy, candidate)
    if count > count_of(policy, rival):
        put_on_probation(policy, candidate)
        return rival
    if count > 1:  # or one frequent rival would keep out every candidate
        move_to(policy, PROBATION, rival)
    return candidate
