"""Use reports: tell a replica which keys its primary's clients use, so that it evicts alike.

Reads are not replicated. Left alone, a full replica would evict the keys that are only read, since
it has not seen them since they were written.

Reads do leave their trace in the primary's policy marks, so a scan of the index finds the keys in
use, at no cost to a read. A report is a series of records without values. Each has a number of hits
in place of its rank, and the replica repeats those on its own entry. Zero hits mean that the key is
cold. A snapshot's report says that of the colder half of its keys, which would otherwise all arrive
as the newest, and push out the replica's hot keys.

A report changes only the order of eviction, so one that is lost, late or wrong costs only hits.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memset

cimport hotset.engine.policies.lru as lru
from hotset.engine.base.buffer cimport Buffer, bytes_at, contents, discard
from hotset.engine.base.clock cimport wall_lead
from hotset.engine.base.lists cimport Handle, handle_of, join, unlink
from hotset.engine.base.machine cimport bit
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.entry cimport Entry, database_of, key_length, read_body
from hotset.engine.journal.operations cimport PUT
from hotset.engine.policies.fifo cimport QUEUE, pick_victim
from hotset.engine.policies.interface cimport CHANGING_POLICY, LFU, TINYLFU, counted_hits
from hotset.engine.policies.state cimport Policy, node_of
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.index cimport Walk, begin_walk, next_cursor, next_entry
from hotset.engine.shards.scan cimport end_walk, is_in_scan, prefetch_entries
from hotset.engine.shards.shard cimport find, mark_dirty, needs_touch, touch
from hotset.engine.store.layout cimport MAX_SHARDS, Key, Shard, ShardSet, StoreView, make_key
from hotset.engine.store.store cimport Store
from hotset.persistence.dumper cimport write_entry
from hotset.persistence.records cimport Fields, open_record, read_record, record_size


cdef enum:
    ENTRIES_PER_HOLD = 256  # of a shard: some microseconds
    SAMPLED_ENTRIES = 128  # which place the median within about a twentieth of the entries
    AGES = 256


cdef class UseScan:
    """Goes round and round a store, and reports the keys that were used since its last round."""

    cdef Store store
    cdef readonly size_t rounds  # that have ended
    cdef unsigned shard_number
    cdef uint32_t cursor
    cdef uint32_t epochs[MAX_SHARDS]  # of each shard's policy, when the scan last came to it
    cdef uint32_t earlier_epoch  # of this shard's, when the scan came to it the time before
    cdef unsigned median_age

    def __cinit__(self, Store store not None):
        self.store = store

    def advance(self, int64_t entries):
        """Look at about this many entries, or at the rest of this round, and return a report."""
        cdef Guard guard = new_guard(&self.store.view)
        cdef Buffer report = Buffer(NULL, 0, 0, 0, False)
        cdef Shard* shard
        try:
            while entries > 0:
                shard = &self.store.view.shards[self.shard_number]
                enter(&guard, bit(shard.number))
                entries -= self.scan(shard, &report)
                leave(&guard)
                if not self.cursor:
                    self.shard_number = (self.shard_number + 1) % self.store.view.shard_count
                    if not self.shard_number:
                        self.rounds += 1
                        break
            return copy_of(&report)
        finally:
            discard(&report)

    cdef int64_t scan(self, const Shard* shard, Buffer* report) noexcept nogil:
        """Take one step, and return how many entries it looked at."""
        cdef int64_t budget = ENTRIES_PER_HOLD
        cdef Walk walk
        cdef Entry* entry
        cdef unsigned hits
        if not self.cursor:
            self.earlier_epoch = self.epochs[shard.number]
            self.epochs[shard.number] = shard.policy.state.epoch
            self.median_age = median_age(shard)
        # To report the colder half too, after a long pause, would only shuffle the replica's order.
        cdef unsigned oldest = min(shard.policy.state.epoch - self.earlier_epoch, self.median_age)
        while budget > 0:
            prefetch_entries(shard, next_cursor(&shard.index, self.cursor), 0)
            walk = begin_walk(&shard.index, self.cursor)
            while entry := next_entry(&walk):
                hits = hits_of(shard, entry, oldest)
                if hits and is_in_scan(shard, &walk, entry):
                    write_use(report, shard, entry, hits)
            self.cursor = end_walk(&walk, &budget)
            if not self.cursor:
                break
        return ENTRIES_PER_HOLD - budget


def report_on(Store store not None, bytes records not None):
    """A report on the keys of this store's own records, which says of each if it is hot or cold."""
    cdef Guard guard = new_guard(&store.view)
    cdef Buffer report = Buffer(NULL, 0, 0, 0, False)
    cdef unsigned median_ages[MAX_SHARDS]
    cdef unsigned hits
    cdef size_t offset = 0
    cdef Fields fields
    cdef Key key
    cdef Entry* entry
    cdef ShardSet sampled = 0
    try:
        while offset < len(records):
            key = next_key(&store.view, records, &offset, &fields)
            enter(&guard, bit(key.shard.number))
            if not sampled & bit(key.shard.number):
                sampled |= bit(key.shard.number)
                median_ages[key.shard.number] = median_age(key.shard)
            if entry := find(&key):
                hits = hits_of(key.shard, entry, median_ages[key.shard.number])
                write_use(&report, key.shard, entry, hits)
            leave(&guard)
        return copy_of(&report)
    finally:
        discard(&report)


def apply_report(Store store not None, bytes report not None):
    """Repeat the hits of a report, which must have passed `RecordCounts.add`.

    Return a bitmap, with a bit for each record, of the keys that are in use and are missing here.
    """
    cdef Guard guard = new_guard(&store.view)
    cdef size_t offset = 0, number = 0
    cdef bytearray missing = bytearray()
    cdef Fields fields
    cdef Key key
    cdef Entry* entry
    while offset < len(report):
        key = next_key(&store.view, report, &offset, &fields)
        enter(&guard, bit(key.shard.number))
        if entry := find(&key):
            repeat_hits(key.shard, entry, fields.rank)
        leave(&guard)
        if fields.rank and not entry:
            missing.extend(bytes(number // 8 + 1 - len(missing)))
            missing[number // 8] |= 1 << (number % 8)
        number += 1
    return bytes(missing)


def missing_records(Store store not None, bytes report not None, bytes missing not None, limit):
    """Records of the keys in this store's own report that `apply_report` found missing.

    It stops once they come to `limit` bytes.
    """
    cdef Guard guard = new_guard(&store.view)
    cdef Buffer records = Buffer(NULL, 0, 0, 0, False)
    cdef size_t offset = 0, number = 0, most = max(limit, 0)
    cdef Time lead = wall_lead(&store.view.clock)
    cdef Fields fields
    cdef Key key
    cdef Entry* entry
    try:
        while offset < len(report) and number // 8 < len(missing) and records.end < most:
            key = next_key(&store.view, report, &offset, &fields)
            if <uint8_t>missing[number // 8] & (1 << (number % 8)):
                enter(&guard, bit(key.shard.number))
                if entry := find(&key):
                    write_entry(&records, key.shard, entry, 0, lead)
                leave(&guard)
            number += 1
        return copy_of(&records)
    finally:
        discard(&records)


cdef inline Key next_key(StoreView* store, bytes records, size_t* offset, Fields* fields) noexcept:
    cdef const char* record = <const char*>records + offset[0]
    read_record(record, fields)
    offset[0] += record_size(record)
    return make_key(store, fields.database, fields.key)


cdef bytes copy_of(const Buffer* buffer):
    if buffer.failed:
        raise MemoryError
    return contents(buffer).data[:buffer.end]


cdef inline bint counts_hits(const Shard* shard) noexcept nogil:
    return shard.policy.kind in (LFU, TINYLFU)


cdef unsigned median_age(const Shard* shard) noexcept nogil:
    """In epochs of LRU or FIFO. The index is in order of hash, so its start is a fair sample."""
    cdef uint32_t by_age[AGES]
    cdef uint32_t cursor = 0, sampled = 0, younger = 0
    cdef int64_t budget = SAMPLED_ENTRIES
    cdef unsigned age = 0
    cdef Walk walk
    cdef Entry* entry
    memset(by_age, 0, sizeof(by_age))
    while budget > 0 and not counts_hits(shard):
        walk = begin_walk(&shard.index, cursor)
        while entry := next_entry(&walk):
            by_age[lru.age_of(&shard.policy, handle_of(&shard.heap.arena, entry))] += 1
            sampled += 1
        cursor = end_walk(&walk, &budget)
        if not cursor:
            break
    while 2 * (younger + by_age[age]) < sampled:
        younger += by_age[age]
        age += 1
    return age


cdef inline unsigned hits_of(
    const Shard* shard, const Entry* entry, unsigned oldest
) noexcept nogil:
    """Under a policy that does not count them, an entry up to the age `oldest` has had one."""
    cdef Handle handle = handle_of(&shard.heap.arena, entry)
    if counts_hits(shard):
        return counted_hits(&shard.policy, handle)
    return 1 if lru.age_of(&shard.policy, handle) <= oldest else 0


cdef void repeat_hits(Shard* shard, const Entry* entry, unsigned hits) noexcept nogil:
    if shard.policy.kind == CHANGING_POLICY:  # no entry may be given another's mark
        return
    if counts_hits(shard):
        for _ in range(hits):
            if hits_of(shard, entry, 0) >= hits or not needs_touch(shard, entry):
                break
            touch(shard, entry)
    elif not hits:
        mark_dirty(shard)
        make_next_victim(&shard.policy, handle_of(&shard.heap.arena, entry))
    elif needs_touch(shard, entry):
        touch(shard, entry)


cdef inline void make_next_victim(const Policy* policy, Handle entry) noexcept nogil:
    """For LRU and FIFO. The entry takes the age of the one that it goes before."""
    cdef Handle victim = pick_victim(policy)
    if victim != entry:
        unlink(&policy.lists, entry)
        join(&policy.lists, QUEUE, entry)
        join(&policy.lists, entry, victim)
        node_of(policy, entry).mark = node_of(policy, victim).mark


cdef void write_use(
    Buffer* report, const Shard* shard, const Entry* entry, unsigned hits
) noexcept nogil:
    cdef Fields fields = Fields(
        operation=PUT,
        database=database_of(entry),
        kind=0,
        flags=0,
        rank=hits,
        client_flags=0,
        deadline=NEVER,
        key=bytes_at(NULL, key_length(entry)),
        value=bytes_at(NULL, 0),
    )
    cdef char* body = open_record(report, &fields)
    if body:
        read_body(&shard.heap.arena, entry, 0, fields.key.length, body)
