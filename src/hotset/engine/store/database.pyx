"""One of a store's sixteen keyspaces, for Python callers. Each method is atomic.

Keys and values are bytes. A `ttl` is in milliseconds, and None means that there is none.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport SIZE_MAX, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from hotset.engine.base.allocator cimport keep_heap_for
from hotset.engine.base.buffer cimport Buffer, borrow, bytes_at, contents, discard, extend
from hotset.engine.base.clock cimport deadline_after
from hotset.engine.base.machine cimport bit
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.compression cimport compress_if_long, decompressed
from hotset.engine.entries.copying cimport copy_raw
from hotset.engine.entries.entry cimport (
    DATABASES, SPILLED, Entry, body_of, database_of, deadline_of, footprint, key_length, kind_of,
    read_body,
)
from hotset.engine.entries.value cimport (
    KIND_BYTES, is_compressed, make_value, read_raw, value_length,
)
from hotset.engine.journal.causes cimport BY_APPEND, BY_FLUSHDB, BY_SETRANGE
from hotset.engine.journal.writer cimport record_flush
from hotset.engine.memory.heap cimport LARGEST_ENTRY
from hotset.engine.shards.conditions cimport ALWAYS, condition_of
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard, run_locked
from hotset.engine.shards.index cimport Walk, begin_walk, next_entry
from hotset.engine.shards.scan cimport end_walk, is_in_scan, prefetch_entries
from hotset.engine.shards.seqlock_read cimport (
    ABSENT, FOUND, UNSURE, Lookup, SeqlockRead, begin_read, sched_getcpu, validate_read,
)
from hotset.engine.shards.shard cimport count_read, delete, fetch, find
from hotset.engine.shards.sweep cimport flush
from hotset.engine.shards.transaction cimport DONE, OUT_OF_MEMORY, Transaction, end_step, shard_of
from hotset.engine.shards.watches cimport FOR_LOAD, end_watch, is_intact, start_watch
from hotset.engine.shards.writes cimport Item, Splice
from hotset.engine.store.copies cimport (
    LONGEST_SHORT, Copy, copy_out, decode_compressed, decode_copy, measure, new_holder,
)
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport MAX_SHARDS, Shard, ShardSet, make_key
from hotset.engine.store.operations cimport (
    Duplicate, Expire, Increment, Overwrite, Set, SetMany, run_duplicate, run_expire, run_increment,
    run_overwrite, run_set, run_set_many,
)
from hotset.engine.store.ttls cimport native_ttl, python_ttl

from hotset.engine.store.statistics import Description


cdef object as_bytes(Bytes value, object holder, unsigned _kind, object _context):
    return value.data[:value.length] if holder is None else holder


cdef uint32_t scan_keys(
    const Shard* shard, unsigned database, uint32_t cursor, int64_t* budget, Buffer* keys
) noexcept nogil:
    """Look at about `budget` entries, and return the next cursor, or zero at the end."""
    cdef Walk walk
    cdef Entry* entry
    while shard.state.counts.databases[database].entries:
        prefetch_entries(shard, cursor, 0)
        walk = begin_walk(&shard.index, cursor)
        while entry := next_entry(&walk):
            if database_of(entry) == database and is_in_scan(shard, &walk, entry):
                pack_key(shard, entry, keys)
        cursor = end_walk(&walk, budget)
        if not cursor or budget[0] <= 0:
            return cursor
    return 0


cdef inline void pack_key(const Shard* shard, const Entry* entry, Buffer* keys) noexcept nogil:
    cdef uint32_t length = key_length(entry)
    cdef char* target = extend(keys, sizeof(length) + length)
    if not target:
        return
    memcpy(target, &length, sizeof(length))
    if entry.flags & SPILLED:
        read_body(&shard.heap.arena, entry, 0, length, target + sizeof(length))
    else:  # which saves a call for nearly every key
        memcpy(target + sizeof(length), body_of(entry), length)


cdef list unpack_keys(Bytes packed):
    cdef size_t start = 0
    cdef uint32_t length = 0
    cdef list keys = []
    while start < packed.length:
        memcpy(&length, packed.data + start, sizeof(length))
        start += sizeof(length)
        keys.append(packed.data[start:start + length])
        start += length
    return keys


cdef class Scratch:
    """A buffer that is freed with this object."""

    cdef Buffer buffer

    def __dealloc__(self):
        discard(&self.buffer)

    cdef Bytes checked(self, const StoreView* store) except *:
        """The contents, unless memory ran out while they were written."""
        check(store, OUT_OF_MEMORY if self.buffer.failed else DONE)
        return contents(&self.buffer)


cdef class Batch:
    """Native forms of many keys. It keeps their bytes alive."""

    cdef tuple names
    cdef size_t count
    cdef Item* items
    cdef ShardSet shards

    def __cinit__(self, Database database, names):
        cdef size_t i
        self.names = tuple(names)
        self.count = len(self.names)
        self.items = <Item*>PyMem_Calloc(self.count, sizeof(Item))
        if not self.items:
            raise MemoryError
        for i in range(self.count):
            self.items[i].key = database.key(self.names[i])
            self.shards |= shard_of(&self.items[i].key)

    def __dealloc__(self):
        PyMem_Free(self.items)


cdef class BatchRead(Batch):
    """Copies of the values of many keys, as they were at one moment. See copies.pxd."""

    cdef StoreView* view
    cdef Copy* copies
    cdef list holders
    cdef Scratch scratch

    def __cinit__(self, Database database, _names):
        self.view = database.view
        self.holders, self.scratch = [None] * self.count, Scratch.__new__(Scratch)
        self.copies = <Copy*>PyMem_Calloc(self.count, sizeof(Copy))
        if not self.copies:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.copies)

    cdef size_t run(self, size_t limit, bint may_be_str) except? 0:
        """Use the keys until their values pass `limit` bytes, and return how many that was."""
        cdef Guard guard = new_guard(self.view)
        enter(&guard, self.shards)
        cdef size_t long_bytes = self.measure_all(&guard.transaction, limit), i
        if long_bytes:
            leave(&guard)
            keep_heap_for(long_bytes)
            for i in range(self.count):
                if self.copies[i].length:
                    self.holders[i] = new_holder(&self.copies[i], may_be_str)
            enter(&guard, self.shards)
        cdef size_t count = self.copy_all(&guard.transaction, limit, &self.scratch.buffer)
        leave(&guard)
        self.scratch.checked(self.view)
        return count

    cdef size_t measure_all(self, const Transaction* transaction, size_t limit) noexcept nogil:
        """Return the total length of the long values."""
        cdef size_t total = 0, i
        for i in range(self.count):
            if total <= limit and measure(find(&self.items[i].key), &self.copies[i]):
                total += self.copies[i].length
            end_step(transaction, self.items[i].key.shard)
        return total

    cdef size_t copy_all(
        self, const Transaction* transaction, size_t limit, Buffer* scratch
    ) noexcept nogil:
        cdef size_t count = 0, length = 0
        cdef const Key* key
        cdef Entry* entry
        while count < self.count and length <= limit:
            key = &self.items[count].key
            entry = fetch(key)
            end_step(transaction, key.shard)
            copy_out(key, entry, &self.copies[count], scratch)
            length += value_length(&key.shard.heap.arena, entry) if entry else 0
            count += 1
        return count

    cdef object value(self, size_t i, Decoder decode, object context, object default):
        if not self.copies[i].found.present:
            return default
        holder, self.holders[i] = self.holders[i], None  # so that it is freed once it is decoded
        return decode_copy(&self.copies[i], holder, &self.scratch.buffer, decode, context)


cdef object record_of(StoreView* store, object value, const Found* found):
    return (value, found.kind, python_ttl(store, found.deadline)) if found.present else None


cdef class Database:
    def __cinit__(self, Store store not None, unsigned number=0):
        if number >= DATABASES:
            raise ValueError(f"there is no database {number}: they go from 0 to {DATABASES - 1}")
        self.store = store
        self.number = number
        self.view = &store.view

    cdef Key key(self, bytes name) except *:
        return make_key(self.view, self.number, borrow(name))

    # For native callers

    cdef object read(
        self, Bytes name, Decoder decode, object context, object default, Time* deadline
    ):
        """Use a key: its decoded value, or `default`. It tries a seqlock read before the lock.

        `deadline`, unless it is NULL, receives that of a key that is present.
        """
        cdef Key key = make_key(self.view, self.number, name)
        cdef SeqlockRead read
        cdef char copy[LARGEST_ENTRY]
        cdef Found found
        cdef Lookup lookup = begin_read(&key, &read)
        if lookup == FOUND:
            memcpy(copy, read.raw.data, read.raw.length)
        if lookup == UNSURE or not validate_read(&key, &read, lookup, sched_getcpu()):
            value = self.read_locked(&key, USE, decode, context, &found)
            if deadline:
                deadline[0] = found.deadline
            return value if found.present else default
        if lookup == ABSENT:
            return default
        if deadline:
            deadline[0] = deadline_of(&read.head.entry)
        cdef Bytes raw = bytes_at(copy, read.raw.length)
        if is_compressed(&read.head.entry):
            return decode_compressed(raw, kind_of(&read.head.entry), decode, context)
        return decode(raw, None, kind_of(&read.head.entry), context)

    cdef object read_locked(
        self, const Key* key, Access access, Decoder decode, object context, Found* found
    ):
        """A key's decoded value, if `found` says that it was present."""
        cdef Guard guard = new_guard(self.view)
        cdef char on_stack[LONGEST_SHORT + 1]  # with which a short value needs no allocation
        cdef Buffer scratch = Buffer(&on_stack[0], 0, 0, sizeof(on_stack), False)
        cdef Copy copy
        memset(&copy, 0, sizeof(Copy))
        holder = None
        enter(&guard, shard_of(key))
        cdef Entry* entry = find(key)
        if measure(entry, &copy):
            leave(&guard)
            keep_heap_for(copy.length)
            holder = new_holder(&copy, decode != as_bytes)
            scratch = Buffer(NULL, 0, 0, 0, False)  # which can grow
            enter(&guard, shard_of(key))
            entry = find(key)
        if access == USE:
            count_read(key, entry)
        copy_out(key, entry, &copy, &scratch)
        if access == TAKE and not scratch.failed:
            delete(key)
        leave(&guard)
        if scratch.failed:  # so there is nothing to free
            check(self.view, OUT_OF_MEMORY)
        found[0] = copy.found
        try:
            return decode_copy(&copy, holder, &scratch, decode, context) if found.present else None
        finally:
            if holder is not None:
                discard(&scratch)

    cdef list read_many(self, object names, Decoder decode, object context, object default):
        """What `read` gives for each key, all at one moment."""
        cdef BatchRead batch = BatchRead(self, names)
        cdef size_t count = batch.run(SIZE_MAX, True), i
        return [batch.value(i, decode, context, default) for i in range(count)]

    cdef bint write(
        self, Bytes name, Bytes data, unsigned kind, Time ttl, const Condition* condition
    ) except -1:
        """Store a value if the condition is met, and return whether it was."""
        cdef Set request
        request.key, request.condition = make_key(self.view, self.number, name), condition
        request.value = make_value(data, kind)
        _owner = compress_if_long(self.view, &request.value)
        request.deadline = deadline_after(&self.view.clock, ttl)
        run_locked(self.view, shard_of(&request.key), run_set, &request)
        return request.is_met

    cdef object add_to(self, Bytes name, int64_t delta, Time ttl, bint may_create):
        """The sum, or None if the key is absent and may not be created. `ttl` is for a new key."""
        cdef Key key = make_key(self.view, self.number, name)
        cdef Increment request = Increment(key, delta, ttl, may_create, False, 0)
        run_locked(self.view, shard_of(&key), run_increment, &request)
        return request.total if request.has_counted else None

    cdef Watch watch_load(self, Bytes name) except *:
        """Begin to watch a key whose value is about to be loaded."""
        cdef Key key = make_key(self.view, self.number, name)
        cdef Guard guard = new_guard(self.view)
        enter(&guard, shard_of(&key))
        cdef Watch watch = start_watch(&key, FOR_LOAD)
        leave(&guard)
        return watch

    cdef bint check_load(self, Bytes name, Watch watch, bint ends) except -1:
        """Return whether a load's watch is intact, and end it if asked to."""
        cdef Key key = make_key(self.view, self.number, name)
        cdef Guard guard = new_guard(self.view)
        enter(&guard, shard_of(&key))
        cdef bint holds = is_intact(key.shard, watch, FOR_LOAD)
        if ends:
            end_watch(key.shard, watch, FOR_LOAD)
        leave(&guard)
        return holds

    # For Python

    def __len__(self):
        """Counts entries that have expired but are not yet swept."""
        cdef Guard guard = new_guard(self.view)
        cdef uint64_t entries = 0
        cdef unsigned shard
        enter(&guard, self.view.all_shards)
        for shard in range(self.view.shard_count):
            entries += self.view.shards[shard].state.counts.databases[self.number].entries
        leave(&guard)
        return entries

    def get(self, bytes name, bint peek=False):
        """The value, its kind and its TTL; or None. A peek is not a use of the key."""
        cdef Key key = self.key(name)
        cdef Found found
        value = self.read_locked(&key, PEEK if peek else USE, as_bytes, None, &found)
        return record_of(self.view, value, &found)

    def get_many(self, names, size_t limit=-1):
        """What `get` gives for each key. The list ends once its values pass `limit` bytes."""
        cdef BatchRead batch = BatchRead(self, names)
        cdef size_t count = batch.run(limit, False), i
        return [
            record_of(self.view, batch.value(i, as_bytes, None, None), &batch.copies[i].found)
            for i in range(count)
        ]

    def get_range(self, bytes name, int64_t first, int64_t last):
        """A value's bytes from `first` to `last` inclusive. Negatives count from the end."""
        cdef Key key = self.key(name)
        cdef Guard guard = new_guard(self.view)
        cdef Scratch part = Scratch.__new__(Scratch)
        enter(&guard, shard_of(&key))
        cdef Entry* entry = fetch(&key)
        cdef int64_t length = value_length(&key.shard.heap.arena, entry) if entry else 0
        first = max(first + length, 0) if first < 0 else first
        last = min(max(last + length, 0) if last < 0 else last, length - 1)
        cdef bint needs_all = first <= last and is_compressed(entry)
        if needs_all:
            copy_raw(&key, entry, &part.buffer)
        elif first <= last and extend(&part.buffer, last - first + 1):
            read_raw(&key.shard.heap.arena, entry, first, part.buffer.end, part.buffer.data)
        leave(&guard)
        cdef Bytes raw = part.checked(self.view)
        return decompressed(raw)[first:last + 1] if needs_all else raw.data[:raw.length]

    def describe(self, bytes name):
        """All about a key but its value, or None. This is not a use of the key."""
        cdef Key key = self.key(name)
        cdef Guard guard = new_guard(self.view)
        cdef size_t length = 0, size = 0
        cdef Time deadline = NEVER
        enter(&guard, shard_of(&key))
        cdef Entry* entry = find(&key)
        if entry:
            length = value_length(&key.shard.heap.arena, entry)
            size = footprint(&self.view.classes, entry)
            deadline = deadline_of(entry)
        leave(&guard)
        return Description(length, size, python_ttl(self.view, deadline)) if entry else None

    def set(self, bytes name, bytes data, unsigned kind=KIND_BYTES, ttl=None):
        cdef Condition always = condition_of(ALWAYS)
        self.write(borrow(name), borrow(data), kind, native_ttl(ttl), &always)

    def set_many(self, items, ttl=None):
        """Store a mapping of keys to pairs of a value and its kind."""
        cdef dict pairs = {name: (data, kind) for name, (data, kind) in items.items()}
        cdef Batch batch = Batch(self, pairs)
        cdef list owners = []
        cdef size_t i
        for i, (data, kind) in enumerate(pairs.values()):
            batch.items[i].value = make_value(borrow(data), kind)
            owners.append(compress_if_long(self.view, &batch.items[i].value))
        cdef Time deadline = deadline_after(&self.view.clock, native_ttl(ttl))
        cdef SetMany request = SetMany(batch.items, batch.count, deadline)
        run_locked(self.view, batch.shards, run_set_many, &request)

    def overwrite(self, bytes name, offset, bytes data, size_t limit, ttl=None):
        """Write into a value at `offset`, or at its end if that is None.

        Return the new length; or, with nothing written, None if that would pass `limit`.
        """
        cdef Bytes patch = borrow(data)
        cdef Splice splice = Splice(0, patch.length, patch, BY_APPEND)
        if offset is not None:
            splice.offset, splice.cause = min(offset, limit + 1), BY_SETRANGE
        cdef Overwrite request = Overwrite(self.key(name), splice, limit, native_ttl(ttl), 0)
        run_locked(self.view, shard_of(&request.key), run_overwrite, &request)
        cdef size_t end = request.splice.offset + patch.length
        return max(request.old_length, end) if end <= limit else None

    def increment(self, bytes name, int64_t delta, ttl=None):
        """Add to an integer and return the sum. The TTL is for a key that was absent."""
        return self.add_to(borrow(name), delta, native_ttl(ttl), True)

    def expire(self, bytes name, ttl):
        """Replace a key's TTL, and return whether the key was there."""
        cdef Time deadline = deadline_after(&self.view.clock, native_ttl(ttl))
        cdef Expire request = Expire(self.key(name), deadline, False)
        run_locked(self.view, shard_of(&request.key), run_expire, &request)
        return request.was_present

    def copy(self, bytes name, unsigned database, bytes new_name, *, bint replace, bint move):
        """True if it was copied, False if the target is taken, None if the source is absent."""
        cdef Key source = self.key(name)
        cdef Key target = Database(self.store, database).key(new_name)
        cdef bint is_same = database == self.number and name == new_name
        cdef Duplicate request = Duplicate(source, target, is_same, replace, move, False, False)
        cdef ShardSet shards = shard_of(&source) | shard_of(&target)
        run_locked(self.view, self.view.all_shards if move else shards, run_duplicate, &request)
        return not request.is_refused if request.has_source else None

    def delete(self, *names):
        """Return how many of the keys were there."""
        cdef Batch batch = Batch(self, names)
        cdef Guard guard = new_guard(self.view)
        cdef size_t deleted = 0, i
        enter(&guard, batch.shards)
        for i in range(batch.count):
            if delete(&batch.items[i].key):
                deleted += 1
            end_step(&guard.transaction, batch.items[i].key.shard)
        leave(&guard)
        return deleted

    def clear(self):
        """Remove all keys at once. Sweeping frees their memory."""
        cdef Guard guard = new_guard(self.view)
        cdef unsigned shard
        enter(&guard, self.view.all_shards)
        for shard in range(self.view.shard_count):
            flush(&self.view.shards[shard], self.number)
            end_step(&guard.transaction, &self.view.shards[shard])
        record_flush(&self.view.shards[0], BY_FLUSHDB, self.number)
        leave(&guard)

    def scan_all(self, int64_t count):
        """All keys, in lists that each take a look at about `count` entries."""
        cursor = None
        while cursor != 0:
            cursor, names = self.scan(cursor or 0, count)
            yield names

    def scan(self, uint64_t cursor, int64_t count):
        """Look at about `count` entries. Return the next cursor, 0 at the end, and the keys."""
        cdef unsigned shard = cursor % MAX_SHARDS
        cdef uint32_t position = cursor // MAX_SHARDS
        cdef Guard guard = new_guard(self.view)
        cdef Scratch keys = Scratch.__new__(Scratch)
        while shard < self.view.shard_count and count > 0:
            enter(&guard, bit(shard))
            position = scan_keys(
                &self.view.shards[shard], self.number, position, &count, &keys.buffer
            )
            leave(&guard)
            if not position:
                shard += 1
        cursor = <uint64_t>position * MAX_SHARDS + shard if shard < self.view.shard_count else 0
        return cursor, unpack_keys(keys.checked(self.view))
