"""Copies all entries from one store to another, when nobody else has either open.

They go from the coldest to the hottest, with the hits that their policy has counted. So the target
evicts in much the same order, and keeps the hottest if it is smaller.
"""

from libc.stdint cimport uint32_t

from hotset.engine.base.buffer cimport Buffer, bytes_at, discard, extend
from hotset.engine.base.clock cimport NS_PER_MS, shifted
from hotset.engine.base.lists cimport FIRST_HANDLE, Handle, links_of
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.entry cimport (
    Entry, client_flags_of, database_of, deadline_of, entry_at, key_length, kind_of, read_body,
    version_of,
)
from hotset.engine.entries.value cimport Value, is_compressed, raw_length, raw_value, read_raw
from hotset.engine.policies.interface cimport counted_hits
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.shard cimport entry_count, find, is_dead, touch
from hotset.engine.shards.transaction cimport (
    DONE, NO_RETRY, OUT_OF_MEMORY, TOO_LARGE, Status, Transaction, shard_of, transact,
)
from hotset.engine.shards.writes cimport put
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport MAX_SHARDS, Counters, Key, Shard, StoreView, make_key
from hotset.engine.store.store cimport Store


cdef enum:
    ENTRIES_PER_REPORT = 1024  # of each shard

cdef struct Copier:
    StoreView* source
    StoreView* target
    Time lead  # of the target's clock
    Handle last[MAX_SHARDS]  # the entry that each shard gave last, or the list to begin with
    Buffer body
    size_t too_large

cdef struct Item:
    Key key
    Value value
    Time deadline
    unsigned hits


cdef Status store_item(Transaction* transaction, void* arguments) noexcept nogil:
    cdef Item* item = <Item*>arguments
    cdef Status status = put(transaction, &item.key, NULL, &item.value, item.deadline)
    cdef Entry* entry = find(&item.key) if item.hits else NULL
    for _ in range(item.hits if entry else 0):
        touch(item.key.shard, entry)
    return status


cdef Handle next_hotter(const Shard* shard, Handle node) noexcept nogil:
    """There must be one."""
    node = links_of(&shard.policy.lists, node).newer
    while node < FIRST_HANDLE:
        node = links_of(&shard.policy.lists, node + 1).newer
    return node


cdef Status copy_entry(Copier* copier, const Shard* shard, Handle handle) noexcept nogil:
    cdef const Entry* entry = entry_at(&shard.heap.arena, handle)
    if is_dead(shard, entry):
        return DONE
    cdef size_t key_size = key_length(entry), value_size = raw_length(&shard.heap.arena, entry)
    copier.body.end = 0
    cdef char* body = extend(&copier.body, key_size + value_size + 1)  # never NULL for being empty
    if not body:
        return OUT_OF_MEMORY
    read_body(&shard.heap.arena, entry, 0, key_size, body)
    read_raw(&shard.heap.arena, entry, 0, value_size, body + key_size)
    cdef Item item = Item(
        make_key(copier.target, database_of(entry), bytes_at(body, key_size)),
        raw_value(bytes_at(body + key_size, value_size), kind_of(entry), is_compressed(entry)),
        NEVER if deadline_of(entry) == NEVER else shifted(deadline_of(entry), copier.lead),
        counted_hits(&shard.policy, handle),
    )
    item.value.client_flags, item.value.version = client_flags_of(entry), version_of(entry)
    cdef Transaction transaction = Transaction(copier.target, 0, NO_RETRY, 0, False, False)
    cdef Status status = transact(&transaction, shard_of(&item.key), False, True, store_item, &item)
    if status == TOO_LARGE:
        copier.too_large += 1
        return DONE
    return status


cdef Status copy_ranks(Copier* copier, uint32_t coldest, uint32_t hottest) noexcept nogil:
    """Each shard's entries of these ranks, where its hottest has rank 1."""
    cdef const Shard* shard
    cdef Status status
    cdef uint32_t rank
    cdef unsigned number
    for rank in range(coldest, hottest - 1, -1):
        for number in range(copier.source.shard_count):
            shard = &copier.source.shards[number]
            if entry_count(shard) >= rank:
                copier.last[number] = next_hotter(shard, copier.last[number])
                if (status := copy_entry(copier, shard, copier.last[number])) != DONE:
                    return status
    return DONE


def copy_entries(Store source not None, Store target not None, on_progress):
    """Copy into an empty store, with the statistics. Return how many entries did not fit."""
    cdef Guard guard = new_guard(&source.view)
    enter(&guard, source.view.all_shards)  # which recovers any shard that a dead holder left
    leave(&guard)
    cdef Copier copier
    copier.source, copier.target = &source.view, &target.view
    copier.lead = (target.view.clock.origin_ns - source.view.clock.origin_ns) // NS_PER_MS
    copier.body, copier.too_large = Buffer(NULL, 0, 0, 0, False), 0
    cdef uint32_t rank = 0, hottest
    cdef Status status
    cdef unsigned number
    for number in range(source.view.shard_count):
        copier.last[number] = 0
        rank = max(rank, entry_count(&source.view.shards[number]))
    try:
        while rank:
            hottest = rank - min(rank, <uint32_t>ENTRIES_PER_REPORT) + 1
            with nogil:
                status = copy_ranks(&copier, rank, hottest)
            check(&target.view, status)
            on_progress()
            rank = hottest - 1
    finally:
        discard(&copier.body)
    lost = target.statistics().evictions + copier.too_large
    add_statistics(&target.view.shards[0].state.counters, source.statistics())
    return lost


cdef void add_statistics(Counters* counters, statistics) except *:
    counters.hits += statistics.hits
    counters.misses += statistics.misses
    counters.evictions += statistics.evictions
    counters.expirations += statistics.expirations
    counters.recoveries += statistics.recoveries
