"""Checks that all parts of a store agree with each other. It is slow, and is for tests."""

from collections import Counter

cimport hotset.engine.policies.tinylfu as tinylfu
from hotset.engine.base.hashing cimport shard_number, tag_of
from hotset.engine.base.lists cimport Handle, Lists, links_of
from hotset.engine.base.machine cimport bit
from hotset.engine.base.wheel cimport BUCKETS, NEVER
from hotset.engine.entries.entry cimport (
    DATABASES, DATED, SPILLED, Entry, body_length, chunk_at, chunk_capacity, database_of,
    deadline_of, entry_at, entry_class, footprint, hash_of, held_length, spill_of,
)
from hotset.engine.memory.alarms cimport alarm_of, alarm_time
from hotset.engine.memory.heap cimport (
    BUCKET_CLASS, MAX_BLOCKS, MAX_CLASSES, WASTEFUL_PAGES, class_of, list_blocks, page_of,
)
from hotset.engine.memory.pool cimport FAN_OUT, FIXED, UNOWNED, PageNumber, end_page, first_page
from hotset.engine.policies.interface cimport TINYLFU
from hotset.engine.policies.state cimport POLICY_LISTS, Policy
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.index cimport (
    BUCKET_CELLS, BUCKETS_PER_PAGE, Bucket, bucket_at, filled, home_of, overflow_of,
)
from hotset.engine.shards.shard cimport is_flushed
from hotset.engine.store.layout cimport DatabaseCounts, Shard, StoreView
from hotset.engine.store.store cimport Store


def audit(Store store not None):
    """Raise AssertionError if the store is inconsistent. Nobody else may be using it."""
    cdef StoreView* view = &store.view
    cdef Guard guard = new_guard(view)
    enter(&guard, view.all_shards)  # which recovers any shard that a dead holder left
    leave(&guard)
    total = sum([audit_shard(&view.shards[number]) for number in range(view.shard_count)])
    if not store.is_resizing:  # whose later steps see to both
        require(total <= (view.limits.max_entries or total), "there are too many entries")
        audit_pool(view)


cdef void audit_pool(const StoreView* view) except *:
    cdef PageNumber page
    for page in range(first_page(&view.pool), end_page(&view.pool)):
        if view.pool.owners[page] == UNOWNED:
            group = page // FAN_OUT
            require(has_bit(view.pool.groups, group), "a free page's group has no hint")
            require(has_bit(view.pool.regions, group // FAN_OUT), "a region has no hint")
        require(view.pool.owners[page] != FIXED, "a page has left the pool")


cdef int require(bint condition, str problem) except -1:
    if not condition:
        raise AssertionError(problem)
    return 0


cdef bint has_bit(const void* words, size_t position) noexcept:
    return ((<const unsigned long long*>words)[position // FAN_OUT] & bit(position % FAN_OUT)) != 0


cdef size_t audit_shard(Shard* shard) except? 0:
    cdef list blocks = []
    cdef list entries = indexed_entries(shard, blocks)
    timers = timers_needed(shard, entries)
    for handle in entries:
        add_chunks(shard, handle, blocks)
    require(len(entries) == shard.state.index.entry_count, "the index miscounts")
    require(len(entries) == shard.state.counts.reserved, "the reservations are not the entries")
    require(len(entries) == shard.state.policy.population, "the policy miscounts")
    require(members(&shard.policy.lists, POLICY_LISTS) == entries, "the policy has other entries")
    require(members(&shard.wheel.buckets, BUCKETS) == timers, "the wheel has other timers")
    require(sorted(blocks + entries) == allocated_blocks(shard), "a block is leaked or shared")
    audit_counts(shard, entries)
    if shard.policy.kind == TINYLFU:
        audit_tinylfu(&shard.policy)
    return len(entries)


cdef list timers_needed(Shard* shard, list entries):
    cdef Entry* entry
    cdef PageNumber page
    cdef set timers = set()
    for handle in entries:
        entry, page = entry_at(&shard.heap.arena, handle), page_of(&shard.heap, handle)
        if entry.flags & DATED:
            require(alarm_time(&shard.alarms, page) <= deadline_of(entry), "an alarm is late")
        elif deadline_of(entry) != NEVER:
            timers.add(handle)
        if alarm_time(&shard.alarms, page) != NEVER:
            timers.add(alarm_of(&shard.alarms, page))
    return sorted(timers)


cdef list indexed_entries(Shard* shard, list blocks):
    cdef list entries = []
    cdef Bucket* bucket
    cdef Entry* entry
    for number in range(shard.state.index.last_bucket + 1):
        bucket = bucket_at(&shard.index, number)
        while bucket:
            for cell in range(filled(bucket)):
                entry = entry_at(&shard.heap.arena, bucket.entries[cell])
                audit_position(shard, entry, bucket.tags[cell], number)
                require(
                    class_of(&shard.heap, bucket.entries[cell])
                    == entry_class(shard.heap.classes, entry),
                    "an entry is in the wrong size class",
                )
                entries.append(bucket.entries[cell])
            if bucket.overflow:
                require(filled(bucket) == BUCKET_CELLS, "a bucket overflows before it is full")
                require(filled(overflow_of(&shard.index, bucket)), "an overflow bucket is empty")
                require(class_of(&shard.heap, bucket.overflow) == BUCKET_CLASS, "not a bucket")
                blocks.append(bucket.overflow)
            bucket = overflow_of(&shard.index, bucket)
    return sorted(entries)


cdef int audit_position(Shard* shard, Entry* entry, unsigned tag, unsigned number) except -1:
    cdef unsigned long long hashed = hash_of(shard.index.seed, entry)
    require(tag == tag_of(hashed), "an entry has the wrong tag")
    require(shard_number(hashed, shard.store.shard_count) == shard.number, "the wrong shard")
    return require(
        home_of(&shard.index, hashed) == bucket_at(&shard.index, number), "the wrong bucket"
    )


cdef int add_chunks(Shard* shard, Handle previous, list blocks) except -1:
    cdef Entry* entry = entry_at(&shard.heap.arena, previous)
    cdef Handle chunk = spill_of(entry).first_chunk if entry.flags & SPILLED else 0
    cdef size_t length = held_length(entry)
    while chunk:
        require(chunk_at(&shard.heap.arena, chunk).previous == previous, "a chain is broken")
        blocks.append(chunk)
        length += chunk_capacity(class_of(&shard.heap, chunk))
        previous, chunk = chunk, chunk_at(&shard.heap.arena, chunk).next
    return require(length == body_length(entry), "a chain has the wrong length")


cdef list members(const Lists* lists, unsigned list_count):
    return sorted([node for number in range(list_count) for node in walk(lists, number)])


cdef list walk(const Lists* lists, Handle number):
    cdef list found = []
    cdef Handle node = number, newer
    while True:
        newer = links_of(lists, node).newer
        require(links_of(lists, newer).older == node, "a list's links disagree")
        if newer == number:
            return found
        found.append(newer)
        node = newer


cdef int audit_tinylfu(const Policy* policy) except -1:
    window = walk(&policy.lists, tinylfu.WINDOW)
    protected = walk(&policy.lists, tinylfu.PROTECTED)
    for entries, places in [
        (window, {tinylfu.IN_WINDOW, tinylfu.REREAD_IN_WINDOW}),
        (protected, {tinylfu.IS_PROTECTED}),
        (walk(&policy.lists, tinylfu.PROBATION), {tinylfu.ON_PROBATION}),
    ]:
        marked = {tinylfu.place_of(policy, entry) for entry in entries}
        require(marked <= places, "an entry's mark names another list")
    require(len(window) == policy.history.in_window, "the window is miscounted")
    require(len(protected) == policy.history.protected, "protected entries are miscounted")
    require(not policy.history.batch_size, "a batch was left open")
    return require(policy.history.span <= policy.history_capacity, "the sketches are too large")


cdef list allocated_blocks(Shard* shard):
    cdef Handle on_page[MAX_BLOCKS]
    cdef list blocks = []
    cdef PageNumber page
    cdef unsigned count
    free_blocks = Counter()
    pages = {
        page
        for page in range(first_page(&shard.store.pool), end_page(&shard.store.pool))
        if shard.store.pool.owners[page] == shard.heap.owner
    }
    require(len(pages) == shard.state.heap.page_count, "the heap miscounts its pages")
    require(not shard.state.heap.spare_count, "spare pages were kept")
    for number in range(1, shard.state.index.last_bucket // BUCKETS_PER_PAGE + 1):
        require(shard.index.directory[number] in pages, "the index uses another's page")
        pages.remove(shard.index.directory[number])
    for page in pages:
        count = list_blocks(&shard.heap, page, on_page)
        require(0 < count == shard.heap.pages[page].used, "a page miscounts its blocks")
        blocks += [on_page[i] for i in range(count)]
        size_class = shard.heap.pages[page].size_class
        free_blocks[size_class] += shard.heap.classes.blocks_per_page[size_class] - count
    for size_class in range(MAX_CLASSES):
        free = free_blocks[size_class]
        require(free == shard.state.heap.free_lists[size_class].free_blocks, "a class miscounts")
        require(
            not free or free < shard.heap.classes.blocks_per_page[size_class] * WASTEFUL_PAGES,
            "holes were left uncompacted",
        )
    return sorted(blocks)


cdef int audit_counts(Shard* shard, list entries) except -1:
    cdef Entry* entry
    cdef DatabaseCounts* totals
    keys, expiring, size = Counter(), Counter(), Counter()
    for handle in entries:
        entry = entry_at(&shard.heap.arena, handle)
        if not is_flushed(shard, entry):
            keys[database_of(entry)] += 1
            expiring[database_of(entry)] += 0 if deadline_of(entry) == NEVER else 1
            size[database_of(entry)] += footprint(shard.heap.classes, entry)
    for database in range(DATABASES):
        totals = &shard.state.counts.databases[database]
        require(
            (totals.entries, totals.expiring, totals.size_bytes)
            == (keys[database], expiring[database], size[database]),
            "a database's counts are wrong",
        )
    flushed = len(entries) - keys.total()
    require(flushed == shard.state.counts.flushed, "flushed entries are miscounted")
    return require(
        (flushed > 0) == has_bit(&shard.store.state.flushing, shard.number),
        "the store's list of flushing shards is wrong",
    )
