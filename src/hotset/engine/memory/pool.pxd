"""The pool of pages that all shards draw on. It has no lock, so nobody can die holding it.

The table of owners is the truth: a page changes hands in one atomic step on its byte there. Two
levels of bits only hint at where free pages are. A hint that is set wrongly costs a look. One that
is missing would hide free pages, so whoever clears a hint then checks again for a page that was
freed meanwhile.

A process can still die between freeing a page and setting its hint. Pages change hands only while
a shard is dirty, so that shard is then emptied, and `reclaim_pages` sets every hint again. Moving
a page for a clean shard could lose it for good.

A resize moves the pool's end. The pages past it are FIXED, as far as any hint can lead.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memchr

from hotset.engine.base.machine cimport (
    atomic_and, atomic_or, atomic_read, atomic_swap_if, atomic_write, bit, lowest_bit,
    unlocked_read,
)


ctypedef uint32_t PageNumber

cdef enum:
    PAGE_SIZE = 4096
    NO_PAGE = 0  # the header is there
    UNOWNED = 0
    FIXED = 255  # owns the pages that are not in the pool
    FAN_OUT = 64
    PAGES_PER_WORD_OF_REGIONS = FAN_OUT * FAN_OUT * FAN_OUT

cdef struct Pool:
    uint8_t* owners  # by page, padded with FIXED to whole groups
    uint64_t* groups  # a bit for each FAN_OUT pages
    uint64_t* regions  # a bit for each word of `groups`
    size_t start  # the offset of its first page
    const uint64_t* end  # the offset past its last


cdef inline PageNumber first_page(const Pool* pool) noexcept nogil:
    return pool.start // PAGE_SIZE


cdef inline PageNumber end_page(const Pool* pool) noexcept nogil:
    return atomic_read(pool.end) // PAGE_SIZE


cdef inline bint is_in_pool(const Pool* pool, size_t offset, size_t length) noexcept nogil:
    """For a reader without a lock. Most of the mapping outside the pool has no memory behind it."""
    return pool.start <= offset and offset + length <= unlocked_read(pool.end)


cdef inline void set_hint(uint64_t* words, uint32_t position) noexcept nogil:
    if not atomic_read(&words[position // FAN_OUT]) & bit(position % FAN_OUT):
        atomic_or(&words[position // FAN_OUT], bit(position % FAN_OUT))


cdef inline void clear_hint(uint64_t* words, uint32_t position) noexcept nogil:
    atomic_and(&words[position // FAN_OUT], ~bit(position % FAN_OUT))


cdef inline void set_hints(const Pool* pool, uint32_t group) noexcept nogil:
    set_hint(pool.groups, group)
    set_hint(pool.regions, group // FAN_OUT)


cdef inline uint8_t* first_unowned(const Pool* pool, uint32_t group) noexcept nogil:
    return <uint8_t*>memchr(&pool.owners[group * FAN_OUT], UNOWNED, FAN_OUT)


cdef inline PageNumber acquire_in_region(
    const Pool* pool, uint32_t region, uint8_t owner
) noexcept nogil:
    # A hint is cleared first and checked afterwards, so a page freed meanwhile keeps one.
    cdef uint64_t groups = atomic_read(&pool.groups[region])
    if not groups:
        clear_hint(pool.regions, region)
        if atomic_read(&pool.groups[region]):
            set_hint(pool.regions, region)
        return NO_PAGE
    cdef uint32_t group = region * FAN_OUT + lowest_bit(groups)
    cdef uint8_t* unowned = first_unowned(pool, group)
    if not unowned:
        clear_hint(pool.groups, group)
        if first_unowned(pool, group):
            set_hints(pool, group)
        return NO_PAGE
    return unowned - pool.owners if atomic_swap_if(unowned, UNOWNED, owner) else NO_PAGE


cdef inline PageNumber acquire_page(const Pool* pool, uint8_t owner) noexcept nogil:
    """The lowest free page, so that memory never needed is never touched; or NO_PAGE."""
    cdef PageNumber page = NO_PAGE
    cdef uint64_t regions
    cdef uint32_t word = 0, last_word = (end_page(pool) - 1) // PAGES_PER_WORD_OF_REGIONS
    while not page and word <= last_word:
        regions = atomic_read(&pool.regions[word])
        if regions:
            page = acquire_in_region(pool, word * FAN_OUT + lowest_bit(regions), owner)
        else:
            word += 1
    return page


cdef inline void return_page(const Pool* pool, PageNumber page) noexcept nogil:
    atomic_write(&pool.owners[page], UNOWNED)
    set_hints(pool, page // FAN_OUT)


cdef inline void set_hints_from(const Pool* pool, PageNumber first) noexcept nogil:
    cdef uint32_t group
    for group in range(first // FAN_OUT, (end_page(pool) + FAN_OUT - 1) // FAN_OUT):
        set_hints(pool, group)


cdef inline void reclaim_pages(const Pool* pool, uint8_t owner) noexcept nogil:
    """Take back all of an owner's pages, without reading anything that it wrote."""
    cdef PageNumber page
    for page in range(first_page(pool), end_page(pool)):
        if pool.owners[page] == owner:
            atomic_write(&pool.owners[page], UNOWNED)
    set_hints_from(pool, first_page(pool))
