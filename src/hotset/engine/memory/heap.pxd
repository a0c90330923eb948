"""A shard's allocator: pages from the pool, each cut into equal blocks of one size class.

A page keeps a list of its own free blocks, and a class keeps a list of its pages that have any.
A page whose last block is freed becomes a spare, which any class can cut anew. Spares go back to
the pool when the shard is released.

Allocation cannot fail. A writer first states its Demand, and gathers spare pages until `can_meet`
it, so it never has to undo half a change. Allocating what was not demanded would take a spare page
that is not there, and corrupt the store.

A block has no header. Its page's size class says how large it is, and whether it is an entry, a
chunk of a long value or an overflow bucket, which is what compaction needs in order to move it.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hotset.engine.base.lists cimport Arena, Handle, address_of, handle_of
from hotset.engine.base.machine cimport count_bits, with_bit
from hotset.engine.memory.alarms cimport Alarms, adopt_alarm, cancel_alarm
from hotset.engine.memory.pool cimport (
    NO_PAGE, PAGE_SIZE, PageNumber, Pool, acquire_page, return_page,
)


cdef enum:
    # A size class also tells what its blocks are, which matters when they move.
    WHOLE_PAGE = 0  # classes 0 to 3 are chunks of PAGE_SIZE >> class bytes
    SMALLEST_CHUNK = 3
    BUCKET_CLASS = 4
    FIRST_ENTRY_CLASS = 5
    MAX_CLASSES = 64

    SMALLEST_ENTRY = 20
    LARGEST_ENTRY = 1024  # past a quarter of a page, blocks would waste over a fifth of it
    MAX_BLOCKS = PAGE_SIZE // SMALLEST_ENTRY
    # Holes are compacted once they add up to this many pages. With just one, a class
    # would free a page and cut a new one at every other write.
    WASTEFUL_PAGES = 2
    EVACUATION_CANDIDATES = 8

cdef struct SizeClasses:
    uint16_t block_size[MAX_CLASSES]
    uint16_t blocks_per_page[MAX_CLASSES]
    uint8_t for_entry[LARGEST_ENTRY + 1]

cdef struct Page:
    PageNumber previous  # in its class's list of pages that have a free block
    PageNumber next  # in that list or the list of spares; or an index page's place in the directory
    uint16_t free_block  # an offset; each free block begins with the offset of the next
    uint8_t used  # zero for a page of the index
    uint8_t size_class

cdef struct FreeList:
    PageNumber open_page
    uint32_t free_blocks

cdef struct HeapState:
    uint64_t available  # a bit for each class that has a free block
    uint64_t compactable  # ... whose free blocks add up to a page
    uint64_t wasteful  # ... or to WASTEFUL_PAGES
    uint32_t page_count
    uint32_t spare_count
    PageNumber spare
    FreeList free_lists[MAX_CLASSES]

cdef struct Heap:
    Arena arena
    HeapState* state
    Page* pages
    const Pool* pool
    const SizeClasses* classes
    const Alarms* alarms
    uint8_t owner

cdef struct Demand:
    int64_t pages  # below zero if pages will be freed first
    uint64_t blocks  # a bit for each class of which one block is needed


# Pages

cdef inline char* page_address(const Heap* heap, PageNumber number) noexcept nogil:
    return heap.arena.base + <size_t>number * PAGE_SIZE


cdef inline PageNumber page_of(const Heap* heap, Handle block) noexcept nogil:
    return (<size_t>block << heap.arena.shift) // PAGE_SIZE


cdef inline unsigned class_of(const Heap* heap, Handle block) noexcept nogil:
    return heap.pages[page_of(heap, block)].size_class


cdef inline void add_spare(const Heap* heap, PageNumber number) noexcept nogil:
    heap.pages[number].next = heap.state.spare
    heap.state.spare = number
    heap.state.spare_count += 1


cdef inline PageNumber take_spare(const Heap* heap) noexcept nogil:
    cdef PageNumber number = heap.state.spare
    heap.state.spare = heap.pages[number].next
    heap.state.spare_count -= 1
    return number


cdef inline bint take_if_spare(const Heap* heap, PageNumber number) noexcept nogil:
    cdef PageNumber* link = &heap.state.spare
    for _ in range(heap.state.spare_count):
        if link[0] == number:
            link[0] = heap.pages[number].next
            heap.state.spare_count -= 1
            return True
        link = &heap.pages[link[0]].next
    return False


cdef inline bint draw_from_pool(const Heap* heap) noexcept nogil:
    cdef PageNumber number = acquire_page(heap.pool, heap.owner)
    if number:
        heap.state.page_count += 1
        add_spare(heap, number)
    return number != NO_PAGE


cdef inline void return_spares(const Heap* heap) noexcept nogil:
    while heap.state.spare_count:
        heap.state.page_count -= 1
        return_page(heap.pool, take_spare(heap))


cdef inline bint can_meet(const Heap* heap, Demand demand) noexcept nogil:
    cdef int64_t pages = demand.pages + <int64_t>count_bits(demand.blocks & ~heap.state.available)
    return pages <= <int64_t>heap.state.spare_count


# Blocks

cdef inline uint16_t* free_link(const Heap* heap, PageNumber number, size_t offset) noexcept nogil:
    return <uint16_t*>(page_address(heap, number) + offset)


cdef inline void count_free_blocks(
    const Heap* heap, unsigned size_class, int32_t change
) noexcept nogil:
    cdef HeapState* state = heap.state
    cdef uint32_t free = state.free_lists[size_class].free_blocks + change
    cdef uint32_t per_page = heap.classes.blocks_per_page[size_class]
    state.free_lists[size_class].free_blocks = free
    state.available = with_bit(state.available, size_class, free > 0)
    state.compactable = with_bit(state.compactable, size_class, free >= per_page)
    state.wasteful = with_bit(state.wasteful, size_class, free >= per_page * WASTEFUL_PAGES)


cdef inline void open_page(const Heap* heap, PageNumber number) noexcept nogil:
    cdef Page* page = &heap.pages[number]
    cdef FreeList* free_list = &heap.state.free_lists[page.size_class]
    page.previous = NO_PAGE
    page.next = free_list.open_page
    if page.next:
        heap.pages[page.next].previous = number
    free_list.open_page = number


cdef inline void close_page(const Heap* heap, PageNumber number) noexcept nogil:
    cdef Page* page = &heap.pages[number]
    if page.next:
        heap.pages[page.next].previous = page.previous
    if page.previous:
        heap.pages[page.previous].next = page.next
    else:
        heap.state.free_lists[page.size_class].open_page = page.next


cdef inline void cut_page(const Heap* heap, unsigned size_class) noexcept nogil:
    cdef PageNumber number = take_spare(heap)
    cdef Page* page = &heap.pages[number]
    cdef size_t size = heap.classes.block_size[size_class], i
    for i in range(heap.classes.blocks_per_page[size_class]):
        free_link(heap, number, i * size)[0] = (i + 1) * size
    page.size_class = size_class
    page.free_block = page.used = 0
    adopt_alarm(heap.alarms, number)
    open_page(heap, number)
    count_free_blocks(heap, size_class, heap.classes.blocks_per_page[size_class])


cdef inline Handle allocate(const Heap* heap, unsigned size_class) noexcept nogil:
    if not heap.state.free_lists[size_class].free_blocks:
        cut_page(heap, size_class)
    cdef PageNumber number = heap.state.free_lists[size_class].open_page
    cdef Page* page = &heap.pages[number]
    cdef uint16_t* block = free_link(heap, number, page.free_block)
    page.free_block = block[0]
    page.used += 1
    if page.used == heap.classes.blocks_per_page[size_class]:
        close_page(heap, number)
    count_free_blocks(heap, size_class, -1)
    return handle_of(&heap.arena, block)


cdef inline void withdraw_page(const Heap* heap, PageNumber number) noexcept nogil:
    """Stop using a page. Any blocks on it must then be moved."""
    cdef Page* page = &heap.pages[number]
    cancel_alarm(heap.alarms, number)
    if page.used < heap.classes.blocks_per_page[page.size_class]:
        close_page(heap, number)
    count_free_blocks(
        heap, page.size_class, page.used - heap.classes.blocks_per_page[page.size_class]
    )


cdef inline void deallocate(const Heap* heap, Handle block) noexcept nogil:
    cdef PageNumber number = page_of(heap, block)
    cdef Page* page = &heap.pages[number]
    cdef size_t offset = address_of(&heap.arena, block) - page_address(heap, number)
    if page.used == heap.classes.blocks_per_page[page.size_class]:
        open_page(heap, number)
    free_link(heap, number, offset)[0] = page.free_block
    page.free_block = offset
    page.used -= 1
    count_free_blocks(heap, page.size_class, 1)
    if not page.used:
        withdraw_page(heap, number)
        add_spare(heap, number)


# Compaction

cdef inline PageNumber sparse_page(const Heap* heap, unsigned size_class) noexcept nogil:
    """The emptiest of the first few open pages of a class."""
    cdef PageNumber best = heap.state.free_lists[size_class].open_page
    cdef PageNumber number = heap.pages[best].next
    cdef unsigned seen = 1
    while number and seen < EVACUATION_CANDIDATES:
        if heap.pages[number].used < heap.pages[best].used:
            best = number
        number = heap.pages[number].next
        seen += 1
    return best


cdef inline unsigned list_blocks(
    const Heap* heap, PageNumber number, Handle* blocks
) noexcept nogil:
    """Fill `blocks` with those in use on a page, and return how many there are."""
    cdef Page* page = &heap.pages[number]
    cdef size_t size = heap.classes.block_size[page.size_class]
    cdef unsigned total = heap.classes.blocks_per_page[page.size_class], i, count = 0
    cdef size_t offset = page.free_block
    cdef uint8_t is_free[MAX_BLOCKS]
    memset(is_free, 0, total)
    for _ in range(total - page.used):
        is_free[offset // size] = True
        offset = free_link(heap, number, offset)[0]
    for i in range(total):
        if not is_free[i]:
            blocks[count] = handle_of(&heap.arena, page_address(heap, number) + i * size)
            count += 1
    return count
