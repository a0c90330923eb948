"""Moves the end of the pool, while other processes draw on it. The caller has the settings' lock.

A page leaves the pool by becoming FIXED, and only then does the end move below it. A page joins by
the reverse. So nobody ever owns a page past the end, and a death leaves at most some FIXED pages
before it, which `open_pages` finds.
"""

from libc.string cimport memchr, memset

from hotset.engine.base.machine cimport atomic_read, atomic_swap_if, atomic_write, bit
from hotset.engine.memory.compaction cimport vacate
from hotset.engine.memory.pool cimport (
    FAN_OUT, FIXED, PAGE_SIZE, UNOWNED, PageNumber, Pool, end_page, set_hints_from,
)
from hotset.engine.shards.eviction cimport gain_spare
from hotset.engine.shards.transaction cimport NO_RETRY, Transaction, begin, end
from hotset.engine.store.layout cimport Shard, StoreView


cdef inline void open_pages(const Pool* pool, PageNumber first) noexcept nogil:
    """Free all FIXED pages from this one to the pool's end."""
    cdef unsigned char* last = pool.owners + end_page(pool)
    cdef unsigned char* owner = pool.owners + first
    while owner := <unsigned char*>memchr(owner, FIXED, last - owner):
        atomic_write(owner, UNOWNED)
    set_hints_from(pool, first)


cdef inline void raise_end(StoreView* store, PageNumber new_end) noexcept nogil:
    """The new pages, and their rows of the tables, must have memory."""
    cdef PageNumber old_end = end_page(&store.pool)
    memset(store.pool.owners + old_end, FIXED, new_end - old_end + -new_end % FAN_OUT)
    atomic_write(&store.limits.pool_end, <size_t>new_end * PAGE_SIZE)
    open_pages(&store.pool, old_end)


cdef inline bint take_from_shard(Shard* shard, PageNumber page) noexcept nogil:
    """Move what is on a page to another, for which the policy's victims make room if need be."""
    cdef Transaction transaction = Transaction(shard.store, 0, NO_RETRY, 0, False, False)
    cdef unsigned char* owner = &shard.store.pool.owners[page]
    if not begin(&transaction, bit(shard.number), False):
        return False
    cdef bint is_taken = atomic_read(owner) == shard.heap.owner and gain_spare(&transaction, shard)
    if is_taken:
        vacate(shard, page)
        shard.state.heap.page_count -= 1
        atomic_write(owner, FIXED)
    end(&transaction)
    return is_taken


cdef inline bint lower_end(StoreView* store) noexcept nogil:
    """By one page. False if that page's owner is busy, or has just changed."""
    cdef PageNumber page = end_page(&store.pool) - 1
    cdef unsigned owner = atomic_read(&store.pool.owners[page])
    if owner == UNOWNED:
        if not atomic_swap_if(&store.pool.owners[page], UNOWNED, FIXED):
            return False
    elif owner != FIXED and not take_from_shard(&store.shards[owner - 1], page):
        return False
    atomic_write(&store.limits.pool_end, <size_t>page * PAGE_SIZE)
    return True
