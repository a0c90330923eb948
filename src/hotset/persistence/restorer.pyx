"""Applies records to a store, in prefetched batches.

Records are read without bounds checks, so they must have passed `RecordCounts.add`. All shards are
held for each batch, so a write never has to start again for lack of room.

A key's patches are applied together, in the place of the last of them: see patches.pyx.

A patch or a postponement stands for a put, but its key may be gone when it comes: a smaller store
has evicted it, or its earlier deadline has since passed. So the restorer remembers the last put of
each key that has a series, and if the key is absent at the series' end, stores it again from that.
A delete or a flush cancels the put. A retime needs no such care, since it never prolongs a key.
"""

from libc.string cimport memset

from hotset.engine.base.borrowed cimport bytes_in, pinned
from hotset.engine.base.buffer cimport (
    Buffer, Bytes, contents, discard, extend, reserve_bytes, size_of,
)
from hotset.engine.base.clock cimport shifted, wall_lead
from hotset.engine.base.machine cimport bit, prefetch
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.compression cimport compress, is_worth_compressing
from hotset.engine.entries.copying cimport copy_value
from hotset.engine.entries.entry cimport DATABASES, Entry, client_flags_of
from hotset.engine.entries.value cimport KIND_BYTES, Value, is_compressed, raw_value
from hotset.engine.journal.causes cimport BY_FLUSHALL, BY_FLUSHDB
from hotset.engine.journal.operations cimport (
    DELETE, FLUSH_ALL, PATCH, POSTPONE, PUT, changes_only_deadline, is_flush,
)
from hotset.engine.journal.patch cimport Patch
from hotset.engine.journal.writer cimport record_flush
from hotset.engine.shards.eviction cimport widen_index
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.prefetch cimport begin_prefetch
from hotset.engine.shards.shard cimport delete, find, is_due, touch
from hotset.engine.shards.sweep cimport flush
from hotset.engine.shards.transaction cimport (
    DONE, OUT_OF_MEMORY, TOO_LARGE, UNREADABLE, Status, Transaction, end_step,
)
from hotset.engine.shards.writes cimport put, put_patched, set_deadline
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport Key, StoreView, make_key
from hotset.engine.store.store cimport Store
from hotset.persistence.log_index cimport LogIndex
from hotset.persistence.patches cimport (
    Patched, PatchIndex, Series, discard_patched, ends_with, index_of_batch, patch_put, patch_value,
)
from hotset.persistence.records cimport (
    IS_COMPRESSED, RANKS, Fields, RecordCounts, read_record, record_size,
)


cdef enum:
    BATCH = 32
    RECORDS_PER_HOLD = 1024  # of all shards: about a tenth of a millisecond
    BYTES_PER_HOLD = 1024 * 1024
    EARLIEST_TIME = 1  # a time before every deadline

ctypedef const char* Address


cdef class Restorer:
    """Without `replaces`, present keys stay.

    Given an index of the logs, it stores only each key's last value, and does nothing else.
    Patches are applied only by `apply_whole`, or if they are in the index `patches`.
    """

    cdef Store store
    cdef bint replaces
    cdef LogIndex index
    cdef PatchIndex patches
    cdef readonly size_t stored
    cdef readonly size_t expired
    cdef readonly size_t too_large
    cdef list payloads  # what `records` points into
    cdef Buffer records  # their addresses
    cdef size_t position
    cdef size_t bytes_in_hold  # of values
    cdef Time lead  # of the wall clock
    cdef size_t flushes[DATABASES]  # of each database, so far
    cdef Buffer scratch
    cdef Patched patched
    cdef Buffer unapplied  # a bitmap of the queued records whose key was not there to be changed

    def __cinit__(
        self,
        Store store not None,
        *,
        bint replaces=True,
        LogIndex index=None,
        PatchIndex patches=None,
    ):
        store.require_layout(2, "persistence")
        self.store, self.replaces = store, replaces
        self.index, self.patches = index, patches

    def __dealloc__(self):
        discard(&self.records)
        discard(&self.scratch)
        discard(&self.unapplied)
        discard_patched(&self.patched)

    def expect(self, size_t count):
        """Prepare an empty store for so many entries, which must fit. Zero ends that."""
        cdef StoreView* store = &self.store.view
        cdef Guard guard = new_guard(store)
        cdef unsigned number
        for number in range(store.shard_count):
            enter(&guard, bit(number))
            widen_index(&store.shards[number], count // store.shard_count)
            leave(&guard)

    def queue(self, payloads, RecordCounts ranks=None):
        """Set the records that `advance` will apply, in their order.

        Given their counts by rank, it puts the coldest first, so that the hottest stay if not
        all of them fit.
        """
        cdef size_t next_place[RANKS]
        cdef size_t offset, total = 0, rank
        cdef Bytes payload
        cdef Address record
        cdef Address* place
        self.payloads = [pinned(each) for each in payloads]
        self.records.end = self.unapplied.end = self.position = 0
        memset(next_place, 0, sizeof(next_place))
        for rank in range(RANKS if ranks is not None else 0):
            next_place[rank] = total
            total += ranks.by_rank[rank]
        extend(&self.records, total * sizeof(Address))
        for view in self.payloads:
            payload, offset = bytes_in(view), 0
            while offset < payload.length and not self.records.failed:
                record = payload.data + offset
                offset += record_size(record)
                if ranks is None:
                    place = <Address*>extend(&self.records, sizeof(Address))
                elif next_place[<unsigned char>record[3]] < total:
                    place = <Address*>self.records.data + next_place[<unsigned char>record[3]]
                    next_place[<unsigned char>record[3]] += 1
                else:
                    raise ValueError("the counts are not of these records")
                if place:
                    place[0] = record
        if self.records.failed:
            raise MemoryError

    def apply_whole(self, bytes records):
        """Apply records as one transaction, so that nobody sees only some of them.

        Return a bitmap, with a bit for each record, of the patches and postponements whose key was
        not there to be changed.
        """
        self.patches = index_of_batch(self.store, records)
        self.queue([records])
        self.advance(len(records), True)
        return contents(&self.unapplied).data[:self.unapplied.end]

    def advance(self, size_t most, bint at_once=False):
        """Apply about this many of the queued records, and return how many it was."""
        cdef StoreView* store = &self.store.view
        cdef size_t start = self.position, count = self.records.end // sizeof(Address), end
        cdef Guard guard = new_guard(store)
        cdef Status status = DONE
        self.lead = wall_lead(&store.clock)
        while status == DONE and self.position < min(start + most, count):
            enter(&guard, store.all_shards)
            guard.transaction.must_finish = True
            guard.transaction.is_indivisible |= at_once
            end = min(self.position + RECORDS_PER_HOLD, count)
            status = self.apply_some(&guard.transaction, end)
            while at_once and status == DONE and self.position < count:
                status = self.apply_some(&guard.transaction, count)
            leave(&guard)
        check(store, status)
        if self.position == count:
            self.payloads = None
        return self.position - start

    cdef Status apply_some(self, Transaction* transaction, size_t end) noexcept nogil:
        cdef Address* records = <Address*>self.records.data
        cdef size_t total = self.records.end // sizeof(Address), count, i
        cdef Fields fields[BATCH]
        cdef Key keys[BATCH]
        cdef Status status
        self.bytes_in_hold = 0
        while self.position < end and self.bytes_in_hold < BYTES_PER_HOLD:
            count = min(end - self.position, <size_t>BATCH)
            for i in range(self.position + count, min(self.position + count + BATCH, total)):
                prefetch(records[i])
                prefetch(records[i] + 64)
                prefetch(records[i] + 128)
            for i in range(count):
                read_record(records[self.position + i], &fields[i])
                keys[i] = make_key(transaction.store, fields[i].database, fields[i].key)
                begin_prefetch(&keys[i], True)
            for i in range(count):
                if self.index is None or self.index.is_last_value(&fields[i], keys[i].hashed):
                    status = self.apply(transaction, &fields[i], &keys[i])
                    end_step(transaction, keys[i].shard)
                    if status not in (DONE, TOO_LARGE):
                        return status
                self.position += 1
                self.bytes_in_hold += fields[i].value.length
        return DONE

    cdef inline Status apply(
        self, Transaction* transaction, Fields* fields, const Key* key
    ) noexcept nogil:
        cdef Series* series = self.series_of(fields, key) if self.index is None else NULL
        cdef Entry* entry
        if series:
            self.follow_series(series, fields)
            if series.end == self.current_record() and not find(key):
                return self.store_again(transaction, series, key)
        if fields.operation == PUT:
            series = NULL if self.index is None else self.series_of(fields, key)
            return self.store_value(transaction, fields, key, series)
        if fields.operation == PATCH:
            return self.apply_patches(transaction, series, key)
        if changes_only_deadline(fields.operation) and (entry := find(key)):
            return set_deadline(transaction, key, entry, self.deadline_in(fields))
        if fields.operation == POSTPONE:
            return self.note_unapplied()
        if fields.operation == DELETE:
            delete(key)
        elif is_flush(fields.operation):
            flush_databases(transaction, fields, self.flushes)
        return DONE

    cdef inline Address current_record(self) noexcept nogil:
        return (<Address*>self.records.data)[self.position]

    cdef inline Time deadline_in(self, const Fields* fields) noexcept nogil:
        """By the store's clock."""
        if fields.deadline == NEVER:
            return NEVER
        return max(shifted(fields.deadline, -self.lead), EARLIEST_TIME + 1)

    cdef inline void follow_series(self, Series* series, const Fields* fields) noexcept nogil:
        """Note what `store_again` needs of the current record."""
        if fields.operation == PUT:
            series.put, series.flushes = self.current_record(), self.flushes[fields.database]
        elif fields.operation == DELETE:
            series.put = NULL
        if fields.operation == PUT or changes_only_deadline(fields.operation):
            series.deadline = fields.deadline

    cdef Status store_again(
        self, Transaction* transaction, const Series* series, const Key* key
    ) noexcept nogil:
        """Store an absent key from its last put, with its series and its last deadline."""
        cdef Fields fields
        if series.put:
            read_record(series.put, &fields)
        if not series.put or series.flushes != self.flushes[fields.database]:
            return self.note_unapplied()
        fields.deadline = series.deadline
        cdef Status status = self.store_value(transaction, &fields, key, series)
        self.bytes_in_hold += fields.value.length
        return self.note_unapplied() if status == DONE and not find(key) else status

    cdef Status note_unapplied(self) noexcept nogil:
        cdef size_t more = self.position // 8 + 1 - self.unapplied.end
        cdef char* added = extend(&self.unapplied, more)
        if not added:
            return OUT_OF_MEMORY
        memset(added, 0, more)
        self.unapplied.data[self.position // 8] |= 1 << (self.position % 8)
        return DONE

    cdef inline Series* series_of(self, const Fields* fields, const Key* key) noexcept nogil:
        return NULL if self.patches is None else self.patches.series_of(fields, key.hashed)

    cdef Status apply_patches(
        self, Transaction* transaction, const Series* series, const Key* key
    ) noexcept nogil:
        cdef Entry* old = find(key)
        if not ends_with(series, self.current_record()):
            if old:  # a patch is a use, as the put that it stands for would be
                touch(key.shard, old)
            return DONE
        if not old:
            return self.note_unapplied()
        self.patched.value.start = self.patched.value.end = 0
        cdef Status status = copy_value(key, old, &self.patched.value)
        if status == DONE:
            status = patch_value(series, &self.patched)
        if status == UNREADABLE:
            delete(key)
            return self.note_unapplied()
        self.bytes_in_hold += size_of(&self.patched.value)
        if status != DONE or not self.patched.applied.end:
            return status
        cdef Value value = raw_value(contents(&self.patched.value), KIND_BYTES, False)
        value.client_flags = client_flags_of(old)
        self.compress_if_due(&value, is_compressed(old))
        status = put_patched(
            transaction,
            key,
            old,
            &value,
            <const Patch*>self.patched.applied.data,
            self.patched.applied.end // sizeof(Patch),
        )
        if status == TOO_LARGE:
            self.too_large += 1
        return status

    cdef inline void compress_if_due(self, Value* value, bint was_compressed) noexcept nogil:
        """Compress a plain value if the store says so, or if it was before it was patched."""
        if (was_compressed and value.data) or is_worth_compressing(&self.store.view, value):
            if reserve_bytes(&self.scratch, value.length):
                compress(value, self.scratch.data)

    cdef inline Status store_value(
        self, Transaction* transaction, Fields* fields, const Key* key, const Series* series
    ) noexcept nogil:
        """Apply a put, after giving it the patches of `series` if that is not NULL."""
        cdef Time deadline = self.deadline_in(fields)
        cdef Entry* old = find(key)
        if old and not self.replaces:
            return DONE
        cdef bint was_compressed = fields.flags & IS_COMPRESSED
        cdef bint has_patches = series != NULL and series.first != NULL
        cdef Status status = patch_put(series, fields, &self.patched) if has_patches else DONE
        if status != DONE:
            return DONE if status == UNREADABLE else status
        cdef Value value = raw_value(fields.value, fields.kind, (fields.flags & IS_COMPRESSED) != 0)
        value.client_flags = fields.client_flags
        if not value.is_compressed:
            self.compress_if_due(&value, was_compressed)
        cdef bint has_expired = is_due(key.shard, deadline)
        status = put(transaction, key, old, &value, deadline)
        if has_expired:
            self.expired += 1
        elif status == TOO_LARGE:
            self.too_large += 1
        elif status == DONE:
            self.stored += 1
        return status


cdef void flush_databases(
    const Transaction* transaction, const Fields* fields, size_t* flushes
) noexcept nogil:
    """`flushes` has a count for each database, which this adds to."""
    cdef StoreView* store = transaction.store
    cdef bint is_all = fields.operation == FLUSH_ALL
    cdef unsigned number, database
    for database in range(DATABASES):
        if not (is_all or database == fields.database):
            continue
        flushes[database] += 1
        for number in range(store.shard_count):
            flush(&store.shards[number], database)
            end_step(transaction, &store.shards[number])
    record_flush(&store.shards[0], BY_FLUSHALL if is_all else BY_FLUSHDB, fields.database)
