"""Compaction: turns scattered free blocks back into whole pages, for any size class or shard.

When the free blocks of a class add up to a page, the blocks in use on one sparse page fit into
the others' holes. They are moved there, and the page becomes a spare. So compaction needs no free
memory, and loses no entry.

Everything that refers to a block can be found from the block itself, and is pointed at its new
place: the index by the key's hash, and lists and chains by their links in both directions. A new
kind of reference to a block must be updated here too. No caller may hold a pointer to a block
across compaction, other than `shard.replacing`.
"""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from hotset.engine.base.lists cimport Arena, Handle, address_of
from hotset.engine.base.machine cimport lowest_bit
from hotset.engine.base.wheel cimport timer_moved
from hotset.engine.entries.entry cimport (
    DATED, SPILLED, TIMED, Chunk, Entry, chunk_at, deadline_of, entry_at, hash_of, spill_of,
)
from hotset.engine.memory.alarms cimport set_alarm_by
from hotset.engine.memory.heap cimport (
    BUCKET_CLASS, FIRST_ENTRY_CLASS, MAX_BLOCKS, add_spare, allocate, can_meet, class_of,
    draw_from_pool, list_blocks, page_address, page_of, return_spares, sparse_page, take_if_spare,
    withdraw_page,
)
from hotset.engine.memory.pool cimport PAGE_SIZE
from hotset.engine.policies.interface cimport on_move
from hotset.engine.shards.index cimport (
    add_page, entry_moved, is_sparse, overflow_moved, shrink, shrink_demand,
)
from hotset.engine.shards.shard cimport mark_dirty


cdef enum:
    MOST_MERGES = 2048  # of buckets in one trim: about a millisecond


cdef void repoint_to_entry(Shard* shard, Handle old, Handle new) noexcept nogil:
    cdef const Arena* arena = &shard.heap.arena
    cdef Entry* entry = entry_at(arena, new)
    entry_moved(&shard.index, hash_of(shard.index.seed, entry), old, new)
    on_move(&shard.policy, new)
    if entry.flags & DATED:
        set_alarm_by(&shard.alarms, page_of(&shard.heap, new), deadline_of(entry))
    elif entry.flags & TIMED:
        timer_moved(&shard.wheel, new)
    if entry.flags & SPILLED and spill_of(entry).first_chunk:
        chunk_at(arena, spill_of(entry).first_chunk).previous = new
    if shard.replacing == entry_at(arena, old):
        shard.replacing = entry


cdef void repoint_to_chunk(Shard* shard, Handle new) noexcept nogil:
    cdef const Arena* arena = &shard.heap.arena
    cdef Chunk* chunk = chunk_at(arena, new)
    if class_of(&shard.heap, chunk.previous) >= FIRST_ENTRY_CLASS:
        spill_of(entry_at(arena, chunk.previous)).first_chunk = new
    else:
        chunk_at(arena, chunk.previous).next = new
    if chunk.next:
        chunk_at(arena, chunk.next).previous = new


cdef void move_block(Shard* shard, Handle old, unsigned size_class) noexcept nogil:
    cdef Handle new = allocate(&shard.heap, size_class)
    memcpy(
        address_of(&shard.heap.arena, new),
        address_of(&shard.heap.arena, old),
        shard.heap.classes.block_size[size_class],
    )
    if size_class >= FIRST_ENTRY_CLASS:
        repoint_to_entry(shard, old, new)
    elif size_class == BUCKET_CLASS:
        overflow_moved(&shard.index, old, new)
    else:
        repoint_to_chunk(shard, new)


cdef void move_blocks(Shard* shard, PageNumber page) noexcept nogil:
    cdef Handle blocks[MAX_BLOCKS]
    cdef unsigned size_class = shard.heap.pages[page].size_class, i
    withdraw_page(&shard.heap, page)
    for i in range(list_blocks(&shard.heap, page, blocks)):
        move_block(shard, blocks[i], size_class)


cdef void move_index_page(Shard* shard, PageNumber page) noexcept nogil:
    cdef uint32_t position = shard.heap.pages[page].next
    add_page(&shard.index, position)
    memcpy(
        page_address(&shard.heap, shard.index.directory[position]),
        page_address(&shard.heap, page),
        PAGE_SIZE,
    )


cdef void vacate(Shard* shard, PageNumber page) noexcept nogil:
    """Stop using one of the shard's pages, whatever is on it. The shard must have a spare."""
    mark_dirty(shard)
    if take_if_spare(&shard.heap, page):
        return
    if shard.heap.pages[page].used:
        move_blocks(shard, page)
    else:
        move_index_page(shard, page)


cdef void evacuate(Shard* shard, unsigned size_class) noexcept nogil:
    """Gain a spare page from a class whose free blocks add up to one."""
    cdef PageNumber page = sparse_page(&shard.heap, size_class)
    mark_dirty(shard)
    move_blocks(shard, page)
    add_spare(&shard.heap, page)


cdef bint shrink_index(Shard* shard) noexcept nogil:
    if not is_sparse(&shard.index):
        return False
    mark_dirty(shard)
    if not can_meet(&shard.heap, shrink_demand(&shard.index)) and not draw_from_pool(&shard.heap):
        return False
    shrink(&shard.index)
    return True


cdef bint compact(Shard* shard) noexcept nogil:
    """Take one step towards a spare page without losing an entry, if there is one to take."""
    if shard.state.heap.compactable:
        evacuate(shard, lowest_bit(shard.state.heap.compactable))
        return True
    return shrink_index(shard)


cdef void trim(Shard* shard) noexcept nogil:
    """Give the pool the pages that the shard does not need.

    The work is in proportion to what was freed. An index that lacked a page to shrink with may have
    fallen far behind, so it catches up over several calls.
    """
    cdef unsigned merges = 0
    mark_dirty(shard)
    while merges < MOST_MERGES and shrink_index(shard):
        merges += 1
    while shard.state.heap.wasteful:
        evacuate(shard, lowest_bit(shard.state.heap.wasteful))
    return_spares(&shard.heap)
    shard.needs_trim = merges == MOST_MERGES
