"""One of a store's sixteen keyspaces, for Python callers. Each method is atomic.

Keys and values are bytes. A `ttl` is in milliseconds, and None means that there is none.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint32_t, uint64_t

from hotset.engine.base.buffer cimport Buffer, Bytes, borrow, bytes_at, discard, extend
from hotset.engine.base.clock cimport deadline_after, time_left
from hotset.engine.base.machine cimport bit
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.compression cimport decompressed, squeeze
from hotset.engine.entries.copying cimport copy_raw
from hotset.engine.entries.entry cimport DATABASES, Entry, deadline_of, footprint, kind_of
from hotset.engine.entries.value cimport (
    KIND_BYTES, Value, is_compressed, make_value, read_raw, value_length,
)
from hotset.engine.journal.causes cimport BY_APPEND, BY_FLUSHDB, BY_SETRANGE, Cause
from hotset.engine.journal.writer cimport record_flush
from hotset.engine.shards.gil cimport Call, enter, leave, new_call
from hotset.engine.shards.scan cimport scan, unpack_keys
from hotset.engine.shards.shard cimport delete, fetch, find
from hotset.engine.shards.sweep cimport flush
from hotset.engine.shards.transaction cimport DONE, NO_ROOM, OUT_OF_MEMORY, Status, shard_of
from hotset.engine.shards.writes cimport (
    Item, Splice, duplicate, increment, overwrite, put, put_many, set_deadline,
)
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport MAX_SHARDS, ShardSet, make_key

from hotset.engine.store.statistics import Description


cdef struct Found:
    bint present
    unsigned kind
    Time deadline
    bint is_compressed
    size_t length  # of the value
    size_t start  # of its raw form, in the buffer that it was copied to
    size_t end


cdef inline Time native_ttl(ttl) except? -1:
    return NEVER if ttl is None else min(max(ttl, 0), NEVER - 1)


cdef inline object python_ttl(StoreView* store, Time deadline):
    return None if deadline == NEVER else time_left(&store.clock, deadline)


cdef inline Found copy_out(const Key* key, const Entry* entry, Buffer* values) noexcept nogil:
    cdef size_t start = values.end
    if not entry or not copy_raw(key, entry, values):
        return Found(False, 0, 0, False, 0, 0, 0)
    cdef size_t length = value_length(&key.shard.heap.arena, entry)
    return Found(
        True, kind_of(entry), deadline_of(entry), is_compressed(entry), length, start, values.end
    )


cdef class Scratch:
    """A buffer that is freed with this object."""

    cdef Buffer buffer

    def __dealloc__(self):
        discard(&self.buffer)

    cdef bytes slice(self, size_t start, size_t end):
        return self.buffer.data[start:end] if end > start else b""

    cdef object record(self, StoreView* store, const Found* found):
        if self.buffer.failed:
            check(store, OUT_OF_MEMORY)
        if not found.present:
            return None
        value = (
            decompressed(bytes_at(self.buffer.data + found.start, found.end - found.start))
            if found.is_compressed
            else self.slice(found.start, found.end)
        )
        return value, found.kind, python_ttl(store, found.deadline)


cdef class Batch:
    """Native forms of many keys. It keeps their bytes alive."""

    cdef tuple names
    cdef size_t count
    cdef Item* items
    cdef Found* found
    cdef ShardSet shards

    def __cinit__(self, Database database, names):
        cdef size_t i
        self.names = tuple(names)
        self.count = len(self.names)
        self.items = <Item*>PyMem_Calloc(self.count, sizeof(Item))
        self.found = <Found*>PyMem_Calloc(self.count, sizeof(Found))
        if not self.items or not self.found:
            raise MemoryError
        for i in range(self.count):
            self.items[i].key = database.key(self.names[i])
            self.shards |= shard_of(&self.items[i].key)

    def __dealloc__(self):
        PyMem_Free(self.items)
        PyMem_Free(self.found)


cdef class Database:
    def __cinit__(self, Store store not None, unsigned number=0):
        if number >= DATABASES:
            raise ValueError(f"there is no database {number}: they go from 0 to {DATABASES - 1}")
        self.store = store
        self.number = number
        self.view = &store.view

    cdef Key key(self, bytes name) except *:
        return make_key(self.view, self.number, borrow(name))

    def __len__(self):
        """Counts entries that have expired but are not yet swept."""
        cdef Call call = new_call(self.view)
        cdef uint64_t keys = 0
        cdef unsigned shard
        enter(&call, self.view.all_shards)
        for shard in range(self.view.shard_count):
            keys += self.view.shards[shard].state.counts.databases[self.number].keys
        leave(&call)
        return keys

    def get(self, bytes name, bint peek=False):
        """The value, its kind and its TTL; or None. A peek is not a use of the key."""
        cdef Key key = self.key(name)
        cdef Call call = new_call(self.view)
        cdef Scratch values = Scratch.__new__(Scratch)
        enter(&call, shard_of(&key))
        cdef Found found = copy_out(&key, find(&key) if peek else fetch(&key), &values.buffer)
        leave(&call)
        return values.record(self.view, &found)

    def get_many(self, names, size_t limit=-1):
        """What `get` gives for each key. The list ends once its values pass `limit` bytes."""
        cdef Batch batch = Batch(self, names)
        cdef Call call = new_call(self.view)
        cdef Scratch values = Scratch.__new__(Scratch)
        cdef size_t count = 0, length = 0, i
        cdef const Key* key
        enter(&call, batch.shards)
        while count < batch.count and length <= limit:
            key = &batch.items[count].key
            batch.found[count] = copy_out(key, fetch(key), &values.buffer)
            length += batch.found[count].length
            count += 1
        leave(&call)
        return [values.record(self.view, &batch.found[i]) for i in range(count)]

    def get_range(self, bytes name, int64_t first, int64_t last):
        """A value's bytes from `first` to `last` inclusive. Negatives count from the end."""
        cdef Key key = self.key(name)
        cdef Call call = new_call(self.view)
        cdef Scratch part = Scratch.__new__(Scratch)
        enter(&call, shard_of(&key))
        cdef Entry* entry = fetch(&key)
        cdef int64_t length = value_length(&key.shard.heap.arena, entry) if entry else 0
        first = max(first + length, 0) if first < 0 else first
        last = min(max(last + length, 0) if last < 0 else last, length - 1)
        cdef bint needs_all = first <= last and is_compressed(entry)
        cdef Found found
        if needs_all:
            found = copy_out(&key, entry, &part.buffer)
        elif first <= last and extend(&part.buffer, last - first + 1):
            read_raw(&key.shard.heap.arena, entry, first, part.buffer.end, part.buffer.data)
        leave(&call)
        if needs_all:
            return part.record(self.view, &found)[0][first:last + 1]
        check(self.view, OUT_OF_MEMORY if part.buffer.failed else DONE)
        return part.slice(0, part.buffer.end)

    def describe(self, bytes name):
        """All about a key but its value, or None. This is not a use of the key."""
        cdef Key key = self.key(name)
        cdef Call call = new_call(self.view)
        cdef size_t length = 0, size = 0
        cdef Time deadline = NEVER
        enter(&call, shard_of(&key))
        cdef Entry* entry = find(&key)
        if entry:
            length = value_length(&key.shard.heap.arena, entry)
            size = footprint(&self.view.classes, entry)
            deadline = deadline_of(entry)
        leave(&call)
        return Description(length, size, python_ttl(self.view, deadline)) if entry else None

    def set(self, bytes name, bytes data, unsigned kind=KIND_BYTES, ttl=None):
        cdef Key key = self.key(name)
        cdef Value value = make_value(borrow(data), kind)
        _owner = squeeze(self.view, &value)
        cdef Time deadline = deadline_after(&self.view.clock, native_ttl(ttl))
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        while status == NO_ROOM:
            enter(&call, shard_of(&key))
            status = put(&call.transaction, &key, find(&key), &value, deadline)
            leave(&call)
        check(self.view, status)

    def set_many(self, items, ttl=None):
        """Store a mapping of keys to pairs of a value and its kind."""
        cdef dict pairs = {name: (data, kind) for name, (data, kind) in items.items()}
        cdef Batch batch = Batch(self, pairs)
        cdef list owners = []
        cdef size_t i
        for i, (data, kind) in enumerate(pairs.values()):
            batch.items[i].value = make_value(borrow(data), kind)
            owners.append(squeeze(self.view, &batch.items[i].value))
        cdef Time deadline = deadline_after(&self.view.clock, native_ttl(ttl))
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        while status == NO_ROOM:
            enter(&call, batch.shards)
            status = put_many(&call.transaction, batch.items, batch.count, deadline)
            leave(&call)
        check(self.view, status)

    def overwrite(self, bytes name, offset, bytes data, size_t limit, ttl=None):
        """Write into a value at `offset`, or at its end if that is None.

        Return the new length; or, with nothing written, None if that would pass `limit`.
        """
        cdef Key key = self.key(name)
        cdef Bytes patch = borrow(data)
        cdef bint appends = offset is None
        cdef size_t start = 0 if appends else min(offset, limit + 1), length = 0
        cdef Cause cause = BY_APPEND if appends else BY_SETRANGE
        cdef Time new_key_ttl = native_ttl(ttl)
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        cdef Entry* old
        cdef Splice splice
        while status == NO_ROOM:
            enter(&call, shard_of(&key))
            old = find(&key)
            length = value_length(&key.shard.heap.arena, old) if old else 0
            start = length if appends else start
            status = DONE
            if start + patch.length <= limit:
                splice = Splice(start, patch.length, patch, cause)
                status = overwrite(&call.transaction, &key, old, splice, new_key_ttl)
            leave(&call)
        check(self.view, status)
        return max(length, start + patch.length) if start + patch.length <= limit else None

    def increment(self, bytes name, int64_t delta, ttl=None):
        """Add to an integer and return the sum. The TTL is for a key that was absent."""
        cdef Key key = self.key(name)
        cdef Time new_key_ttl = native_ttl(ttl)
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        cdef int64_t total = 0
        while status == NO_ROOM:
            enter(&call, shard_of(&key))
            status = increment(&call.transaction, &key, delta, new_key_ttl, &total)
            leave(&call)
        check(self.view, status)
        return total

    def expire(self, bytes name, ttl):
        """Replace a key's TTL, and return whether the key was there."""
        cdef Key key = self.key(name)
        cdef Time deadline = deadline_after(&self.view.clock, native_ttl(ttl))
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        cdef Entry* entry = NULL
        while status == NO_ROOM:
            enter(&call, shard_of(&key))
            entry = find(&key)
            status = set_deadline(&call.transaction, &key, entry, deadline) if entry else DONE
            leave(&call)
        check(self.view, status)
        return entry != NULL

    def copy(self, bytes name, unsigned database, bytes new_name, *, bint replace, bint move):
        """True if it was copied, False if the target is taken, None if the source is absent."""
        cdef Key source = self.key(name)
        cdef Key target = Database(self.store, database).key(new_name)
        cdef ShardSet shards = shard_of(&source) | shard_of(&target)
        cdef bint is_same = database == self.number and name == new_name
        cdef Call call = new_call(self.view)
        cdef Status status = NO_ROOM
        cdef Entry* entry = NULL
        cdef bint refused = False
        while status == NO_ROOM:
            enter(&call, self.view.all_shards if move else shards)
            refused = find(&target) != NULL and not replace
            entry = find(&source)
            status = DONE
            if entry and not refused and not is_same:
                status = duplicate(&call.transaction, &source, entry, &target, move)
            leave(&call)
        check(self.view, status)
        return not refused if entry else None

    def delete(self, *names):
        """Return how many of the keys were there."""
        cdef Batch batch = Batch(self, names)
        cdef Call call = new_call(self.view)
        cdef size_t deleted = 0, i
        enter(&call, batch.shards)
        for i in range(batch.count):
            deleted += delete(&batch.items[i].key)
        leave(&call)
        return deleted

    def clear(self):
        """Remove all keys at once. Sweeping frees their memory."""
        cdef Call call = new_call(self.view)
        cdef unsigned shard
        enter(&call, self.view.all_shards)
        for shard in range(self.view.shard_count):
            flush(&self.view.shards[shard], self.number)
        record_flush(&self.view.shards[0], BY_FLUSHDB, self.number)
        leave(&call)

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
        cdef Call call = new_call(self.view)
        cdef Scratch keys = Scratch.__new__(Scratch)
        while shard < self.view.shard_count and count > 0:
            enter(&call, bit(shard))
            position = scan(
                &self.view.shards[shard], self.number, position, &count, &keys.buffer
            )
            leave(&call)
            shard += position == 0
        check(self.view, OUT_OF_MEMORY if keys.buffer.failed else DONE)
        cursor = <uint64_t>position * MAX_SHARDS + shard if shard < self.view.shard_count else 0
        return cursor, unpack_keys(&keys.buffer)
