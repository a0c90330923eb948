# cython: binding=False
"""SharedCache's operations on single keys. Values are encoded and decoded outside any lock."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from hotset.caches.encoding cimport decode, encode
from hotset.caches.ticks cimport ticks_in
from hotset.engine.base.buffer cimport Buffer, Bytes, borrow, bytes_at, contents, discard
from hotset.engine.base.clock cimport deadline_after, time_left
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.compression cimport decompressed, squeeze
from hotset.engine.entries.copying cimport copy_raw
from hotset.engine.entries.entry cimport Entry, deadline_of, kind_of
from hotset.engine.entries.value cimport Value, is_compressed, make_value
from hotset.engine.memory.heap cimport LARGEST_ENTRY
from hotset.engine.sampling.ring cimport is_half_full
from hotset.engine.shards.gil cimport Call, enter, leave, new_call
from hotset.engine.shards.seqlock_read cimport (
    ABSENT, FOUND, UNSURE, Lookup, SeqlockRead, begin_read, sched_getcpu, validate_read,
)
from hotset.engine.shards.shard cimport delete, fetch, find
from hotset.engine.shards.transaction cimport DONE, NO_ROOM, OUT_OF_MEMORY, Status, shard_of
from hotset.engine.shards.watches cimport FOR_LOAD, Watch, end_watch, is_intact, start_watch
from hotset.engine.shards.writes cimport increment, put, put_loaded
from hotset.engine.store.database cimport Database
from hotset.engine.store.errors cimport check
from hotset.engine.store.layout cimport Key, make_key

from hotset.caches.arguments import UNSET as _UNSET
from hotset.errors import CacheClosed, CounterOverflow


cdef enum Access:
    USE
    PEEK
    TAKE

cdef enum Condition:
    ALWAYS
    IF_ABSENT
    IF_LEASED

cdef object UNSET = _UNSET
cdef object MISSING = object()


cdef inline Bytes name_of(object key) except *:
    cdef Py_ssize_t length = 0
    cdef const char* text
    if isinstance(key, str):
        text = PyUnicode_AsUTF8AndSize(key, &length)
        return bytes_at(text, length)
    if isinstance(key, bytes):
        return bytes_at(<const char*>key, len(key))
    raise TypeError(f"a SharedCache key must be str or bytes, not {type(key).__name__}")


def key_bytes(key):
    cdef Bytes name = name_of(key)
    return name.data[:name.length]


cdef class SharedCore:
    cdef Database db  # None once closed; an operation holds its own reference
    cdef bint was_destroyed
    cdef Time default_ttl
    cdef readonly object _serializer
    cdef public str name
    cdef public object _analyzer  # None unless the curve is wanted
    cdef public bint _always_locks  # for measuring what reads without the lock gain

    def _attach(self, Database db, ttl, serializer):
        self.db, self.default_ttl, self._serializer = db, ticks_in(ttl, 1000), serializer

    def _detach(self, bint destroyed=False):
        self.db = self._analyzer = None
        self.was_destroyed |= destroyed

    @property
    def _db(self):
        return self.open()

    def _milliseconds(self, ttl):
        cdef Time ticks = self.ticks(ttl)
        return None if ticks == NEVER else ticks

    def _encode(self, value):
        return encode(value, self._serializer)

    def _decode(self, bytes data, unsigned kind):
        return decode(borrow(data), kind, self._serializer)

    cdef inline Database open(self):
        if self.db is not None and self.db.view.state.is_destroyed:
            self.db, self.was_destroyed = None, True  # which gives its memory back
        if self.db is None:
            what = "was destroyed" if self.was_destroyed else "is closed"
            raise CacheClosed(f'SharedCache("{self.name}") {what}; make a new one to go on')
        cdef Database db = self.db
        if self._analyzer is not None and is_half_full(&db.view.tap):
            self._analyzer.poll()  # a busy caller would outrun the sweeper's polls
        return db

    cdef inline Time ticks(self, object ttl) except -1:
        return self.default_ttl if ttl is UNSET else ticks_in(ttl, 1000)

    # Reading

    def get(self, key, default=None):
        """The key's value, or `default`."""
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef SeqlockRead read
        cdef const Entry* entry = &read.head.entry
        cdef char copy[LARGEST_ENTRY]
        cdef Lookup lookup = UNSURE if self._always_locks else begin_read(&native, &read)
        if lookup == FOUND:
            memcpy(copy, read.raw.data, read.raw.length)
        if not validate_read(&native, &read, lookup, sched_getcpu()):
            return self.read(db, &native, USE, default, NULL)
        if lookup == ABSENT:
            return default
        return self.value_of(bytes_at(copy, read.raw.length), kind_of(entry), is_compressed(entry))

    def __getitem__(self, key):
        value = SharedCore.get(self, key, MISSING)
        if value is MISSING:
            raise KeyError(key)
        return value

    def __contains__(self, key):
        return isinstance(key, (str, bytes)) and self.open().describe(key_bytes(key)) is not None

    def _peek(self, key):
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Time left = NEVER
        value = self.read(db, &native, PEEK, MISSING, &left)
        return None if value is MISSING else (value, None if left == NEVER else left / 1000.0)

    def _take(self, key, default):
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        return self.read(db, &native, TAKE, default, NULL)

    cdef inline object value_of(self, Bytes raw, unsigned kind, bint expands):
        if not expands:
            return decode(raw, kind, self._serializer)
        cdef bytes data = decompressed(raw)
        return decode(borrow(data), kind, self._serializer)

    cdef object read(self, Database db, const Key* key, Access access, object default, Time* left):
        cdef Call call = new_call(db.view)
        cdef Buffer data = Buffer(NULL, 0, 0, 0, False)
        cdef unsigned kind = 0
        cdef bint expands = False
        enter(&call, shard_of(key))
        cdef Entry* entry = fetch(key) if access == USE else find(key)
        if entry:
            kind, expands = kind_of(entry), is_compressed(entry)
            copy_raw(key, entry, &data)
            if left:
                left[0] = time_left(&key.shard.store.clock, deadline_of(entry))
        if access == TAKE and not data.failed:
            delete(key)
        leave(&call)
        try:
            check(db.view, OUT_OF_MEMORY if data.failed else DONE)
            return self.value_of(contents(&data), kind, expands) if entry else default
        finally:
            discard(&data)

    # Writing

    def set(self, key, value, ttl=UNSET):
        """Store a value. A `ttl` of None never expires, and zero or less removes the key."""
        self.write(key, value, ttl, ALWAYS, NULL)

    def put(self, key, value, ttl=UNSET):
        """Another name for `set`."""
        self.write(key, value, ttl, ALWAYS, NULL)

    def __setitem__(self, key, value):
        self.write(key, value, UNSET, ALWAYS, NULL)

    def add(self, key, value, ttl=UNSET):
        """Store a value if the key has none, and return whether it is now stored."""
        return self.write(key, value, ttl, IF_ABSENT, NULL)

    def _store_loaded(self, key, value, ttl, flight):
        cdef Watch lease = flight.lease
        if not flight.is_outdated:
            self.write(key, value, ttl, IF_LEASED, &lease)

    cdef bint write(
        self, object key, object value, object ttl, Condition condition, const Watch* lease
    ) except -1:
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Time ticks = self.ticks(ttl)
        data, kind = encode(value, self._serializer)
        cdef Value stored = make_value(borrow(data), kind)
        _owner = squeeze(db.view, &stored)
        cdef Time deadline = deadline_after(&db.view.clock, ticks)
        cdef Call call = new_call(db.view)
        cdef Status status = NO_ROOM
        cdef Entry* old = NULL
        while status == NO_ROOM:
            enter(&call, shard_of(&native))
            old, status = find(&native), DONE
            if condition == ALWAYS or condition == IF_ABSENT and not old:
                status = put(&call.transaction, &native, old, &stored, deadline)
            elif condition == IF_LEASED and is_intact(native.shard, lease[0], FOR_LOAD):
                status = put_loaded(&call.transaction, &native, old, &stored, deadline)
            leave(&call)
        check(db.view, status)
        return old == NULL and ticks > 0

    def delete(self, key):
        """Remove a key, and return whether it was there."""
        return self.open().delete(key_bytes(key)) > 0

    def __delitem__(self, key):
        if not self.delete(key):
            raise KeyError(key)

    def touch(self, key, ttl):
        """Give a key a new TTL, and return whether it was there."""
        if not self.ticks(ttl):
            return self.delete(key)
        return self.open().expire(key_bytes(key), self._milliseconds(ttl))

    def incr(self, key, delta=1):
        """Add to a 64-bit integer, atomically, and return the sum. A missing key counts from 0."""
        return self._increment(key, delta, True)

    def _increment(self, key, delta, bint may_create):
        """None if the key is missing and may not be created."""
        if not isinstance(delta, int):
            raise TypeError(f"delta must be an integer, not {delta!r}")
        if (~delta if delta < 0 else delta).bit_length() >= 64:
            raise CounterOverflow(f"delta must fit in 64 bits, and is {delta}")
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef int64_t amount = delta, total = 0
        cdef Time ttl = self.default_ttl
        cdef Call call = new_call(db.view)
        cdef Status status = NO_ROOM
        cdef bint counts = False
        while status == NO_ROOM:
            enter(&call, shard_of(&native))
            counts = may_create or find(&native) != NULL
            status = increment(&call.transaction, &native, amount, ttl, &total) if counts else DONE
            leave(&call)
        check(db.view, status)
        return total if counts else None

    # Watches

    def _key_hash(self, key):
        return make_key(self.open().view, 0, name_of(key)).hashed

    def _grant_lease(self, key):
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Call call = new_call(db.view)
        enter(&call, shard_of(&native))
        cdef Watch lease = start_watch(&native, FOR_LOAD)
        leave(&call)
        return lease

    def _check_lease(self, key, Watch lease, bint ends):
        """Return whether the lease holds."""
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Call call = new_call(db.view)
        enter(&call, shard_of(&native))
        cdef bint holds = is_intact(native.shard, lease, FOR_LOAD)
        if ends:
            end_watch(native.shard, lease, FOR_LOAD)
        leave(&call)
        return holds
