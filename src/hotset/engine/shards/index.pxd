"""A shard's index from hashes to entries: linear hashing over buckets of one cache line.

A bucket has twelve cells. Each holds an entry's handle and a tag of one byte from its hash, and one
instruction compares all the tags, so a look-up seldom reads any entry but the right one. A full
bucket chains to an overflow bucket from the heap.

The low bits of a hash pick its bucket, with one bit fewer if that bucket does not exist yet. The
index grows by splitting one bucket and shrinks by merging one, so it never pauses and never needs
memory for two tables.

Two rules make it simple to search: a bucket's cells fill from the front, and an overflow bucket is
never empty. Removal keeps both by moving the chain's last entry into the gap.

Nothing here can fail, because the caller first meets `with_index_demand` or `shrink_demand`. A
change that took more from the heap than those say would corrupt the shard.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from hotset.engine.base.buffer cimport Bytes
from hotset.engine.base.hashing cimport Seed, tag_of
from hotset.engine.base.lists cimport NO_HANDLE, Handle, address_of
from hotset.engine.base.machine cimport (
    bit, equal_bytes, highest_bit, lowest_bit, pop_lowest_bit, prefetch, unlocked_read,
)
from hotset.engine.entries.entry cimport Entry, database_of, entry_at, has_key, hash_of
from hotset.engine.memory.heap cimport (
    BUCKET_CLASS, Demand, Heap, add_spare, allocate, deallocate, page_address, take_spare,
)
from hotset.engine.memory.pool cimport PAGE_SIZE, PageNumber


cdef enum:
    BUCKET_CELLS = 12
    BUCKET_SIZE = 64
    BUCKETS_PER_PAGE = PAGE_SIZE // BUCKET_SIZE
    # Entries per bucket. Above this, overflow buckets cost what fuller buckets save.
    GROW_OCCUPANCY = 8
    SHRINK_OCCUPANCY = 3

cdef struct Bucket:
    uint8_t tags[BUCKET_CELLS]
    Handle overflow
    Handle entries[BUCKET_CELLS]

cdef struct IndexState:
    uint32_t last_bucket
    uint32_t entry_count

cdef struct Index:
    Heap heap
    IndexState* state
    PageNumber* directory  # the first page is fixed, and the others are the heap's
    uint32_t max_buckets
    bint stays_wide  # it may not shrink, since this view is restoring entries into it
    const Seed* seed


cdef inline Bucket* bucket_at(const Index* index, uint32_t number) noexcept nogil:
    cdef PageNumber page = index.directory[number // BUCKETS_PER_PAGE]
    return <Bucket*>page_address(&index.heap, page) + number % BUCKETS_PER_PAGE


cdef inline Bucket* overflow_of(const Index* index, const Bucket* bucket) noexcept nogil:
    return <Bucket*>address_of(&index.heap.arena, bucket.overflow) if bucket.overflow else NULL


cdef inline uint32_t widest_mask(uint32_t last_bucket) noexcept nogil:
    return bit(highest_bit(last_bucket | 1) + 1) - 1


cdef inline Bucket* home_of(const Index* index, uint64_t hashed) noexcept nogil:
    """Without the lock this is some readable address, good enough to prefetch."""
    cdef uint32_t last = unlocked_read(&index.state.last_bucket)
    cdef uint32_t mask = widest_mask(last)
    cdef uint32_t number = hashed & mask
    return bucket_at(index, number if number <= last else number & (mask >> 1))


cdef inline uint64_t cells_tagged(const Bucket* bucket, uint8_t tag) noexcept nogil:
    return equal_bytes(bucket.tags, tag) & (bit(BUCKET_CELLS) - 1)


cdef inline unsigned filled(const Bucket* bucket) noexcept nogil:
    return lowest_bit(cells_tagged(bucket, 0) | bit(BUCKET_CELLS))


cdef inline Bucket* tail_of(const Index* index, Bucket* bucket) noexcept nogil:
    while bucket.overflow:
        bucket = overflow_of(index, bucket)
    return bucket


cdef inline Entry* look_up(
    const Index* index, uint64_t hashed, unsigned database, Bytes key
) noexcept nogil:
    cdef Bucket* bucket = home_of(index, hashed)
    cdef uint64_t candidates
    cdef Entry* entry
    while bucket:
        candidates = cells_tagged(bucket, tag_of(hashed))
        while candidates:
            entry = entry_at(&index.heap.arena, bucket.entries[pop_lowest_bit(&candidates)])
            if database_of(entry) == database and has_key(&index.heap.arena, entry, key):
                return entry
        bucket = overflow_of(index, bucket)
    return NULL


cdef inline Bucket* locate(
    const Index* index, uint64_t hashed, Handle entry, unsigned* cell
) noexcept nogil:
    """The bucket and cell of an entry that is in the index."""
    cdef Bucket* bucket = home_of(index, hashed)
    cdef uint64_t candidates
    while True:
        candidates = cells_tagged(bucket, tag_of(hashed))
        while candidates:
            cell[0] = pop_lowest_bit(&candidates)
            if bucket.entries[cell[0]] == entry:
                return bucket
        bucket = overflow_of(index, bucket)


cdef inline void place(const Index* index, uint64_t hashed, Handle entry) noexcept nogil:
    cdef Bucket* bucket = tail_of(index, home_of(index, hashed))
    cdef unsigned cell = filled(bucket)
    if cell == BUCKET_CELLS:
        bucket.overflow = allocate(&index.heap, BUCKET_CLASS)
        bucket = overflow_of(index, bucket)
        memset(bucket, 0, sizeof(Bucket))
        cell = 0
    bucket.tags[cell] = tag_of(hashed)
    bucket.entries[cell] = entry


cdef inline void redistribute(const Index* index, Bucket* home) noexcept nogil:
    """Put a chain's entries where they now belong. A split reuses the buckets it frees."""
    cdef Bucket taken = home[0]
    cdef Handle overflow
    cdef unsigned cell
    memset(home, 0, sizeof(Bucket))
    while True:
        for cell in range(filled(&taken)):
            prefetch(entry_at(&index.heap.arena, taken.entries[cell]) + 1)
        for cell in range(filled(&taken)):
            place(
                index,
                hash_of(index.seed, entry_at(&index.heap.arena, taken.entries[cell])),
                taken.entries[cell],
            )
        overflow = taken.overflow
        if not overflow:
            return
        taken = overflow_of(index, &taken)[0]
        deallocate(&index.heap, overflow)


cdef inline bint is_crowded(const Index* index) noexcept nogil:
    cdef uint64_t buckets = index.state.last_bucket + 1
    return index.state.entry_count >= buckets * GROW_OCCUPANCY and buckets < index.max_buckets


cdef inline bint is_sparse(const Index* index) noexcept nogil:
    cdef uint64_t least = <uint64_t>index.state.last_bucket * SHRINK_OCCUPANCY
    return index.state.entry_count < least and not index.stays_wide


cdef inline void add_page(const Index* index, uint32_t position) noexcept nogil:
    """Its record says where it is in the directory, so that it can be moved."""
    cdef PageNumber page = take_spare(&index.heap)
    index.heap.pages[page].used, index.heap.pages[page].next = 0, position
    index.directory[position] = page


cdef inline void grow(const Index* index) noexcept nogil:
    cdef uint32_t added = index.state.last_bucket + 1
    if added % BUCKETS_PER_PAGE == 0:
        add_page(index, added // BUCKETS_PER_PAGE)
    memset(bucket_at(index, added), 0, sizeof(Bucket))
    index.state.last_bucket = added
    redistribute(index, bucket_at(index, added & (widest_mask(added) >> 1)))


cdef inline Demand shrink_demand(const Index* index) noexcept nogil:
    cdef uint32_t last = index.state.last_bucket
    cdef Bucket* heir = bucket_at(index, last & (widest_mask(last) >> 1))
    cdef unsigned tails = (
        filled(tail_of(index, heir)) + filled(tail_of(index, bucket_at(index, last)))
    )
    cdef bint overflows = tails > BUCKET_CELLS or bucket_at(index, last).overflow != 0
    return Demand(0, bit(BUCKET_CLASS) if overflows else 0)


cdef inline void shrink(const Index* index) noexcept nogil:
    """The heap must be able to meet `shrink_demand`."""
    cdef uint32_t removed = index.state.last_bucket
    index.state.last_bucket = removed - 1
    redistribute(index, bucket_at(index, removed))
    if removed % BUCKETS_PER_PAGE == 0:
        add_spare(&index.heap, index.directory[removed // BUCKETS_PER_PAGE])


cdef inline Demand with_index_demand(
    const Index* index, uint64_t hashed, Demand demand
) noexcept nogil:
    """A demand, raised by what `add_to_index` will take."""
    if filled(tail_of(index, home_of(index, hashed))) == BUCKET_CELLS:
        demand.blocks |= bit(BUCKET_CLASS)
    if is_crowded(index) and (index.state.last_bucket + 1) % BUCKETS_PER_PAGE == 0:
        demand.pages += 1
    return demand


cdef inline void add_to_index(const Index* index, uint64_t hashed, Handle entry) noexcept nogil:
    place(index, hashed, entry)
    if is_crowded(index):
        grow(index)
    index.state.entry_count += 1


cdef inline void remove_from_index(
    const Index* index, uint64_t hashed, Handle entry
) noexcept nogil:
    cdef unsigned cell = 0
    cdef Bucket* bucket = locate(index, hashed, entry, &cell)
    cdef Bucket* tail = home_of(index, hashed)
    cdef Bucket* before_tail = NULL
    while tail.overflow:
        before_tail, tail = tail, overflow_of(index, tail)
    cdef unsigned last = filled(tail) - 1
    bucket.tags[cell] = tail.tags[last]
    bucket.entries[cell] = tail.entries[last]
    tail.tags[last] = 0
    if last == 0 and before_tail:
        deallocate(&index.heap, before_tail.overflow)
        before_tail.overflow = NO_HANDLE
    index.state.entry_count -= 1


cdef inline void entry_moved(
    const Index* index, uint64_t hashed, Handle old, Handle new
) noexcept nogil:
    cdef unsigned cell = 0
    cdef Bucket* bucket = locate(index, hashed, old, &cell)
    bucket.entries[cell] = new


cdef inline void overflow_moved(const Index* index, Handle old, Handle new) noexcept nogil:
    cdef Handle member = (<Bucket*>address_of(&index.heap.arena, new)).entries[0]
    cdef Bucket* bucket = home_of(index, hash_of(index.seed, entry_at(&index.heap.arena, member)))
    while bucket.overflow != old:
        bucket = overflow_of(index, bucket)
    bucket.overflow = new


# Walking. A cursor counts through the low bits of hashes from the high end, so a
# bucket's share of that order is one unbroken range, however the index is resized.

cdef struct Walk:  # through the entries of one bucket and its overflow buckets
    const Index* index
    uint32_t cursor
    bint is_midway  # the cursor's bucket has merged with one that came before it
    const Bucket* bucket
    unsigned filled  # of that bucket's cells
    unsigned cell  # the next one to give
    unsigned seen  # entries, in all of the buckets


cdef inline uint32_t mask_at(const Index* index, uint32_t cursor) noexcept nogil:
    """The bits that all hashes in the cursor's bucket have in common."""
    cdef uint32_t wide = widest_mask(index.state.last_bucket), narrow = wide >> 1
    return wide if (cursor & narrow) + narrow + 1 <= index.state.last_bucket else narrow


cdef inline Walk begin_walk(const Index* index, uint32_t cursor) noexcept nogil:
    """The walk is void once the index changes."""
    cdef const Bucket* home = home_of(index, cursor)
    cdef bint is_midway = (cursor & ~mask_at(index, cursor)) != 0
    return Walk(index, cursor, is_midway, home, filled(home), 0, 0)


cdef inline Entry* next_entry(Walk* walk) noexcept nogil:
    """NULL after the last."""
    if walk.cell == walk.filled:
        if not walk.bucket.overflow:
            return NULL
        walk.bucket = overflow_of(walk.index, walk.bucket)
        walk.filled, walk.cell = filled(walk.bucket), 0
    walk.cell += 1
    walk.seen += 1
    return entry_at(&walk.index.heap.arena, walk.bucket.entries[walk.cell - 1])


cdef inline uint32_t next_cursor(const Index* index, uint32_t cursor) noexcept nogil:
    """The start of the following bucket, or zero after the last."""
    cdef uint32_t zeros = ~cursor & mask_at(index, cursor)
    if not zeros:
        return 0
    cdef uint32_t carry = bit(highest_bit(zeros))
    return (cursor & (carry - 1)) | carry


cdef inline bint was_passed(const Walk* walk, const Entry* entry) noexcept nogil:
    """Whether a scan has seen this entry, whose bucket has since merged into the cursor's."""
    if not walk.is_midway:
        return False
    cdef uint32_t differing = <uint32_t>hash_of(walk.index.seed, entry) ^ walk.cursor
    return differing != 0 and (walk.cursor & bit(lowest_bit(differing))) != 0
