"""Gives a store's entries as records, a few at a time, while others go on using it.

It holds one shard at a time, and briefly. So each key that is there throughout comes exactly once,
as it was at some moment, but different keys are from different moments. The log makes up for that.

Each record has a rank, by which restoring rebuilds the order of eviction. The policy's lists have
the exact order, but they change between holds, so only a scan of the index is sure to meet every
entry. A scan can rank entries only roughly, by their marks. So each shard's hottest entries go
first, in one hold and in their exact order, and the scan passes over those.
"""

from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memset

from hotset.engine.base.buffer cimport borrow, bytes_at, contents, discard
from hotset.engine.base.clock cimport shifted, wall_lead
from hotset.engine.base.lists cimport FIRST_HANDLE, Handle, handle_of, links_of
from hotset.engine.base.machine cimport bit, prefetch
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.entry cimport (
    DATABASES, body_length, client_flags_of, database_of, deadline_of, entry_at, hash_of,
    key_length, kind_of, read_body,
)
from hotset.engine.entries.value cimport is_compressed, raw_length, read_raw
from hotset.engine.journal.operations cimport PUT
from hotset.engine.policies.interface cimport HOTTEST_BY_MARK, rank_of
from hotset.engine.policies.state cimport POLICY_LISTS
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.index cimport Walk, begin_walk, home_of, next_cursor, next_entry
from hotset.engine.shards.prefetch cimport CACHE_LINE
from hotset.engine.shards.scan cimport end_walk, is_in_scan, prefetch_entries
from hotset.engine.shards.shard cimport entry_count, find, is_dead
from hotset.engine.shards.transaction cimport DONE, OUT_OF_MEMORY
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport Key, make_key
from hotset.engine.store.store cimport Store
from hotset.persistence.records cimport IS_COMPRESSED, RANKS, Fields, open_record


cdef enum:
    # These bound one hold of a shard to some hundreds of microseconds, and the others to tens.
    MOST_EXACT = 2048
    MOST_EXACT_BYTES = 1024 * 1024
    ENTRIES_PER_HOLD = 256
    FRAME_BYTES = 128 * 1024
    PLACES = 4 * MOST_EXACT
    AHEAD = 4  # buckets to prefetch


cdef class Dumper:
    """Each key that is there throughout comes once, as it was at some moment."""

    cdef Store store
    cdef readonly size_t count
    cdef unsigned shard_number
    cdef bint is_scanning
    cdef uint32_t cursor
    cdef Time lead  # of the wall clock
    cdef Buffer output
    cdef uint64_t exact[PLACES]  # a hash set of this shard's keys that went first

    def __cinit__(self, Store store not None):
        self.store = store

    def __dealloc__(self):
        discard(&self.output)

    def __iter__(self):
        return self

    def __next__(self):
        cdef Guard guard = new_guard(&self.store.view)
        cdef Shard* shard
        cdef size_t holds = 0
        self.output.end, self.lead = 0, wall_lead(&self.store.view.clock)
        if self.shard_number == self.store.view.shard_count:
            raise StopIteration
        while self.shard_number < self.store.view.shard_count:
            shard = &self.store.view.shards[self.shard_number]
            enter(&guard, bit(shard.number))
            self.is_scanning = self.scan(shard) if self.is_scanning else self.start(shard)
            leave(&guard)
            if not self.is_scanning:
                self.shard_number += 1
            holds += 1
            if self.output.end >= FRAME_BYTES or holds * ENTRIES_PER_HOLD * 32 >= FRAME_BYTES:
                break
        check(&self.store.view, OUT_OF_MEMORY if self.output.failed else DONE)
        return contents(&self.output).data[:self.output.end]

    cdef bint start(self, Shard* shard) noexcept nogil:
        """Write the hottest entries, and return whether there are others."""
        cdef Entry* hottest[MOST_EXACT]
        cdef size_t count = 0, size = 0, i
        cdef Handle number, node
        for number in reversed(range(POLICY_LISTS)):
            node = links_of(&shard.policy.lists, number).older
            while node >= FIRST_HANDLE and count < MOST_EXACT and size < MOST_EXACT_BYTES:
                hottest[count] = entry_at(&shard.heap.arena, node)
                size += body_length(hottest[count])
                node = hottest[count].order.older
                count += 1
        memset(self.exact, 0, sizeof(self.exact))
        for i in reversed(range(count)):
            if not is_dead(shard, hottest[i]):
                self.place_of(shard, hottest[i])[0] = identity(shard, hottest[i])
                self.write(
                    shard, hottest[i], RANKS - 1 - i * (RANKS - 1 - HOTTEST_BY_MARK) // MOST_EXACT
                )
        self.cursor = 0
        return count < entry_count(shard)

    cdef inline uint64_t* place_of(self, const Shard* shard, const Entry* entry) noexcept nogil:
        cdef uint64_t wanted = identity(shard, entry), position = wanted >> 24
        while self.exact[position % PLACES] not in (0, wanted):
            position += 1
        return &self.exact[position % PLACES]

    cdef bint scan(self, Shard* shard) noexcept nogil:
        """Take one step, and return whether there are more."""
        cdef int64_t budget = ENTRIES_PER_HOLD
        cdef Walk walk
        cdef Entry* entry
        while budget > 0 and self.output.end < FRAME_BYTES:
            prefetch_ahead(shard, self.cursor)
            walk = begin_walk(&shard.index, self.cursor)
            while entry := next_entry(&walk):
                if is_in_scan(shard, &walk, entry) and not self.place_of(shard, entry)[0]:
                    self.write(shard, entry, rank_by_mark(shard, entry))
            self.cursor = end_walk(&walk, &budget)
            if not self.cursor:
                return False
        return True

    cdef void write(self, const Shard* shard, const Entry* entry, unsigned rank) noexcept nogil:
        write_entry(&self.output, shard, entry, rank, self.lead)
        self.count += 1


def dump_keys(Store store not None, list keys not None, size_t limit):
    """Records of these keys, each given with its database, until they come to `limit` bytes.

    Return them, and how many of the keys that dealt with. An absent key has no record.
    """
    cdef Guard guard = new_guard(&store.view)
    cdef Buffer records = Buffer(NULL, 0, 0, 0, False)
    cdef Time lead = wall_lead(&store.view.clock)
    cdef size_t count = 0
    cdef Key key
    cdef Entry* entry
    try:
        while count < len(keys) and records.end < limit:
            database, name = keys[count]
            key = make_key(&store.view, database % DATABASES, borrow(name))
            enter(&guard, bit(key.shard.number))
            if entry := find(&key):
                write_entry(&records, key.shard, entry, 0, lead)
            leave(&guard)
            count += 1
        check(&store.view, OUT_OF_MEMORY if records.failed else DONE)
        return contents(&records).data[:records.end], count
    finally:
        discard(&records)


cdef void write_entry(
    Buffer* output, const Shard* shard, const Entry* entry, unsigned rank, Time lead
) noexcept nogil:
    """Add an entry's put. `lead` is the wall clock's over the store's."""
    cdef Time deadline = deadline_of(entry)
    cdef Fields fields = Fields(
        operation=PUT,
        database=database_of(entry),
        kind=kind_of(entry),
        flags=IS_COMPRESSED if is_compressed(entry) else 0,
        rank=rank,
        client_flags=client_flags_of(entry),
        deadline=NEVER if deadline == NEVER else shifted(deadline, lead),
        key=bytes_at(NULL, key_length(entry)),
        value=bytes_at(NULL, raw_length(&shard.heap.arena, entry)),
    )
    cdef char* body = open_record(output, &fields)
    if body:
        read_body(&shard.heap.arena, entry, 0, fields.key.length, body)
        read_raw(&shard.heap.arena, entry, 0, fields.value.length, body + fields.key.length)


cdef inline uint64_t identity(const Shard* shard, const Entry* entry) noexcept nogil:
    """Never zero. Two keys share one about once in 2**63 pairs."""
    return (hash_of(shard.index.seed, entry) + 2 * database_of(entry)) | 1


cdef inline unsigned rank_by_mark(const Shard* shard, const Entry* entry) noexcept nogil:
    return rank_of(&shard.policy, handle_of(&shard.heap.arena, entry))


cdef inline void prefetch_ahead(const Shard* shard, uint32_t cursor) noexcept nogil:
    """Prefetch the next bucket's entries, and a later bucket."""
    cursor = next_cursor(&shard.index, cursor)
    prefetch_entries(shard, cursor, CACHE_LINE)
    for _ in range(AHEAD):
        cursor = next_cursor(&shard.index, cursor)
    prefetch(home_of(&shard.index, cursor))
