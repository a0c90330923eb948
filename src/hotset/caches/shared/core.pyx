"""SharedCache's operations on single keys: it converts keys, values and TTLs for a Database.

Values are encoded and decoded outside any lock.

An operation holds a reference to the Database, and so to the mapping, from start to end. Closing
only drops the cache's own references, so it is safe while other threads are using the cache.

Without the GIL, a thread could not safely take a reference from a field that another is clearing,
but it can from a list. And if all threads took the same object, they would fight over its reference
count. So a free-threaded build keeps a list of Databases, and picks one by the processor.

An operation that finds no Database, or one of a retired store, has the subclass `_reattach`.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.object cimport PyObject
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DATA, PyUnicode_GET_LENGTH
from libc.math cimport INFINITY
from libc.string cimport memcmp

from hotset.caches.encoding cimport decode, encode
from hotset.caches.ticks cimport ticks_in
from hotset.engine.base.allocator cimport keep_heap_for
from hotset.engine.base.buffer cimport Bytes, bytes_at
from hotset.engine.base.clock cimport time_left
from hotset.engine.base.hashing cimport Seed
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.entries.value cimport KIND_TEXT
from hotset.engine.sampling.ring cimport is_half_full
from hotset.engine.shards.conditions cimport (
    ALWAYS, IF_ABSENT, IF_WATCH_INTACT, Condition, condition_of,
)
from hotset.engine.shards.seqlock_read cimport sched_getcpu
from hotset.engine.shards.watches cimport Watch
from hotset.engine.store.copies cimport Found
from hotset.engine.store.database cimport PEEK, TAKE, Database
from hotset.engine.store.layout cimport Key, make_key

from hotset.caches.arguments import UNSET as _UNSET
from hotset.caches.loading import NOTHING as _NOTHING
from hotset.errors import CounterOverflow


cdef extern from "Python.h":
    bint PyUnicode_IS_COMPACT_ASCII(object text)
    const bint IS_FREE_THREADED "CYTHON_COMPILING_IN_CPYTHON_FREETHREADING"

cdef enum:
    STRIPES = 64  # Databases for each cache, on a free-threaded build

cdef Condition UNCONDITIONAL = condition_of(ALWAYS)
cdef Condition ONLY_IF_ABSENT = condition_of(IF_ABSENT)
cdef object UNSET = _UNSET
cdef object NOTHING = _NOTHING
cdef object MISSING = object()


cdef inline Bytes bytes_of(object data) noexcept:
    """For an object that is known to be bytes."""
    return bytes_at(PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data))


cdef inline bint is_ascii_text(object value) noexcept:
    return isinstance(value, str) and PyUnicode_IS_COMPACT_ASCII(value)


cdef inline Bytes ascii_of(object text) noexcept:
    """For text that is known to be ASCII, which is its own UTF-8."""
    return bytes_at(<const char*>PyUnicode_DATA(text), PyUnicode_GET_LENGTH(text))


cdef inline int convert_key(object key, Bytes* name) except -1:
    """Point `name` at a key's bytes, which last as long as the key."""
    cdef Py_ssize_t length = 0
    cdef const char* text
    if is_ascii_text(key):
        name[0] = ascii_of(key)
    elif isinstance(key, str):
        text = PyUnicode_AsUTF8AndSize(key, &length)
        name[0] = bytes_at(text, length)
    elif isinstance(key, bytes):
        name[0] = bytes_of(key)
    else:
        raise TypeError(f"a SharedCache key must be str or bytes, not {type(key).__name__}")
    return 0


cdef inline Bytes name_of(object key) except *:
    """Like `convert_key`, where a few more instructions do not matter."""
    cdef Bytes name
    convert_key(key, &name)
    return name


cdef inline double seconds_left(Database db, Time deadline) noexcept:
    return INFINITY if deadline == NEVER else time_left(&db.view.clock, deadline) / 1000.0


def key_bytes(key):
    cdef Bytes name = name_of(key)
    return name.data[:name.length]


cdef class Stripe(Database):
    cdef char padding[128]  # so that no two reference counts share a cache line


@cython.final
cdef class LoadWatch:
    """A load's watch. On a later store it counts as tripped, since writes may have been lost."""

    cdef Watch watch
    cdef Seed seed  # of its store, whose memory it must not keep

    cdef inline bint is_on(self, Database db) noexcept:
        return memcmp(&self.seed, &db.view.seed, sizeof(Seed)) == 0


cdef class SharedCore:
    cdef Database db  # None while detached, and always on a free-threaded build
    cdef list stripes  # in its place there: a Stripe for each processor, or Nones
    cdef Time default_ttl
    cdef readonly object _serializer
    cdef public str name
    cdef public object _analyzer  # None unless the curve is wanted

    def __cinit__(self):
        if IS_FREE_THREADED:
            self.stripes = [None] * STRIPES

    def _configure(self, ttl, serializer):
        self.default_ttl, self._serializer = ticks_in(ttl, 1000), serializer

    def _use(self, store, analyzer):
        """Attach to a store, or detach if it is None."""
        cdef size_t i
        with cython.critical_section(self):
            self._analyzer = analyzer
        if not IS_FREE_THREADED:
            self.db = None if store is None else Database(store)
            return
        for i in range(STRIPES):
            self.stripes[i] = None if store is None else Stripe(store)

    @property
    def _store(self):
        """The store that is attached, which may be retired, or None."""
        cdef Database db = self.attached()
        return None if db is None else db.store

    @property
    def _db(self):
        return self.open()

    @property
    def _always_locks(self):
        """A benchmark sets this, to measure what seqlock reads gain."""
        return self.open().view.always_locks

    @_always_locks.setter
    def _always_locks(self, bint always):
        cdef Database db = self.open()
        db.view.always_locks = always or db.view.shard_count == 1

    def _milliseconds(self, ttl):
        cdef Time ticks = self.ticks(ttl)
        return None if ticks == NEVER else ticks

    def _encode(self, value):
        encoded = encode(value, self._serializer)
        keep_heap_for(len(encoded[0]))
        return encoded

    cdef inline Database attached(self):
        if IS_FREE_THREADED:
            return <Database>self.stripes[<unsigned>sched_getcpu() % STRIPES]
        return self.db

    cdef inline Database open(self):
        cdef Database db = self.attached()
        if db is not None and not db.view.state.retirement and self._analyzer is None:
            return db
        db = None  # the next store may need this one's memory
        return self.open_slowly()

    cdef Database open_slowly(self):
        """Attach again if need be, and keep up with the sampling ring."""
        cdef Database db = self.attached()
        while db is None or db.view.state.retirement:
            db = None
            self._reattach()
            db = self.attached()
        if is_half_full(&db.view.sampling):
            with cython.critical_section(self):
                analyzer = self._analyzer
            if analyzer is not None:
                analyzer.poll()  # a busy caller would outrun the sweeper's polls
        return db

    cdef inline Time ticks(self, object ttl) except -1:
        return self.default_ttl if ttl is UNSET else ticks_in(ttl, 1000)

    # Reading

    def get(self, key, default=None):
        """Return a key's value. This counts as a hit or a miss, and as a use of the key.

        Args:
            key: A str or bytes.
            default: What to return if the key is absent or has expired.

        Returns:
            A new copy of the value, or `default`.

        Raises:
            TypeError: The key is neither str nor bytes.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        return self.read(key, default)

    def __getitem__(self, key):
        value = self.read(key, MISSING)
        if value is MISSING:
            raise KeyError(key)
        return value

    cdef inline object read(self, key, default):
        cdef Database db = self.open()
        cdef PyObject* serializer = <PyObject*>self._serializer  # whose count all threads share
        cdef Bytes name
        convert_key(key, &name)
        return db.read(name, decode, <object>serializer, default, NULL)

    def _get_many(self, list keys):
        names = [key_bytes(key) for key in keys]
        values = self.open().read_many(names, decode, self._serializer, MISSING)
        return {key: value for key, value in zip(keys, values) if value is not MISSING}

    def _fetch(self, key, double stale):
        """The value or NOTHING, and whether it is in its last `stale` seconds."""
        cdef Database db = self.open()
        cdef PyObject* serializer = <PyObject*>self._serializer
        cdef Bytes name
        cdef Time deadline = NEVER
        convert_key(key, &name)
        try:
            value = db.read(name, decode, <object>serializer, NOTHING, &deadline)
        except Exception as error:
            return self._as_miss(key, error), False
        return value, stale != 0 and value is not NOTHING and seconds_left(db, deadline) <= stale

    def __contains__(self, key):
        return isinstance(key, (str, bytes)) and self.open().describe(key_bytes(key)) is not None

    def _peek(self, key):
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Found found
        value = db.read_locked(&native, PEEK, decode, self._serializer, &found)
        if not found.present:
            return None
        return value, None if found.deadline == NEVER else seconds_left(db, found.deadline)

    def _take(self, key, default):
        cdef Database db = self.open()
        cdef Key native = make_key(db.view, 0, name_of(key))
        cdef Found found
        value = db.read_locked(&native, TAKE, decode, self._serializer, &found)
        return value if found.present else default

    # Writing

    def set(self, key, value, ttl=UNSET):
        """Store a value, evicting other entries if it needs their room.

        Args:
            key: A str or bytes.
            value: Bytes, text, a JSON value, or anything that the serializer takes.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.
                If it is left out, the cache's default applies.

        Raises:
            ValueTooLarge: The value cannot fit even in an empty cache.
                The key's old value is removed.
            TypeError: The key is neither str nor bytes, or `ttl` is not a duration.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        self.write(key, value, ttl, &UNCONDITIONAL)

    def put(self, key, value, ttl=UNSET):
        """Store a value. This is another name for `set`.

        Args:
            key: A str or bytes.
            value: Bytes, text, a JSON value, or anything that the serializer takes.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.
                If it is left out, the cache's default applies.

        Raises:
            ValueTooLarge: The value cannot fit even in an empty cache.
                The key's old value is removed.
            TypeError: The key is neither str nor bytes, or `ttl` is not a duration.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        self.write(key, value, ttl, &UNCONDITIONAL)

    def __setitem__(self, key, value):
        self.write(key, value, UNSET, &UNCONDITIONAL)

    def add(self, key, value, ttl=UNSET):
        """Store a value only if the key has none, atomically.

        Args:
            key: A str or bytes.
            value: Bytes, text, a JSON value, or anything that the serializer takes.
            ttl: Seconds or a timedelta. None never expires, and zero or less stores nothing.
                If it is left out, the cache's default applies.

        Returns:
            Whether this call stored the value.

        Raises:
            ValueTooLarge: The value cannot fit even in an empty cache.
            TypeError: The key is neither str nor bytes, or `ttl` is not a duration.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        return self.write(key, value, ttl, &ONLY_IF_ABSENT)

    def _store_loaded(self, key, value, ttl, flight):
        cdef Database db = self.open()
        cdef LoadWatch watch = flight.watch
        cdef Condition condition = condition_of(IF_WATCH_INTACT)
        if watch is not None and watch.is_on(db) and not flight.is_outdated:
            condition.watch = &watch.watch
            self.write_to(db, key, value, ttl, &condition)

    cdef inline bint write(self, key, value, ttl, const Condition* condition) except -1:
        return self.write_to(self.open(), key, value, ttl, condition)

    cdef inline bint write_to(
        self, Database db, key, value, ttl, const Condition* condition
    ) except -1:
        """Return whether the value is now stored."""
        cdef Bytes name
        convert_key(key, &name)
        cdef Time ticks = self.ticks(ttl)
        if type(value) is str and is_ascii_text(value):
            return db.write(name, ascii_of(value), KIND_TEXT, ticks, condition) and ticks > 0
        data, kind = encode(value, self._serializer)
        keep_heap_for(PyBytes_GET_SIZE(data))
        return db.write(name, bytes_of(data), kind, ticks, condition) and ticks > 0

    def delete(self, key):
        """Remove a key. A load of it that is under way will not store its result.

        Args:
            key: A str or bytes.

        Returns:
            Whether the key was there.

        Raises:
            TypeError: The key is neither str nor bytes.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        return self.open().delete(key_bytes(key)) > 0

    def __delitem__(self, key):
        if not self.delete(key):
            raise KeyError(key)

    def touch(self, key, ttl):
        """Give a key a new TTL, counted from now, and keep its value.

        Args:
            key: A str or bytes.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.

        Returns:
            Whether the key was there.

        Raises:
            TypeError: The key is neither str nor bytes, or `ttl` is not a duration.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        if not self.ticks(ttl):
            return self.delete(key)
        return self.open().expire(key_bytes(key), self._milliseconds(ttl))

    def incr(self, key, delta=1, ttl=UNSET):
        """Add to a 64-bit integer, atomically.

        A key that is there keeps its deadline. One that is absent counts from 0, and gets `ttl`.

        Args:
            key: A str or bytes.
            delta: The integer to add, which may be negative.
            ttl: How long the key lasts if this call makes it, as for `set`.

        Returns:
            The sum, which is the key's new value.

        Raises:
            NotAnInteger: The key's value is not an integer.
            CounterOverflow: The sum or `delta` does not fit in 64 bits.
            TypeError: The key is neither str nor bytes, or `delta` or `ttl` is of the wrong type.
            CacheClosed: The cache was closed or destroyed.
            LockTimeout: Another process has held the key's shard for too long.
        """
        return self.add_to(key, delta, self.ticks(ttl), True)

    def _increment(self, key, delta, bint may_create):
        return self.add_to(key, delta, self.default_ttl, may_create)

    cdef object add_to(self, key, delta, Time ttl, bint may_create):
        """None if the key is missing and may not be created."""
        if not isinstance(delta, int):
            raise TypeError(f"delta must be an integer, not {delta!r}")
        if (~delta if delta < 0 else delta).bit_length() >= 64:
            raise CounterOverflow(f"delta must fit in 64 bits, and is {delta}")
        return self.open().add_to(name_of(key), delta, ttl, may_create)

    # Watches

    def _key_hash(self, key):
        return make_key(self.open().view, 0, name_of(key)).hashed

    def _start_watch(self, key):
        """Start a watch on a key that is about to be loaded, and return it."""
        cdef Database db = self.open()
        cdef LoadWatch watch = LoadWatch.__new__(LoadWatch)
        watch.watch, watch.seed = db.watch_load(name_of(key)), db.view.seed
        return watch

    def _check_watch(self, key, LoadWatch watch not None, bint ends):
        """Return whether a load's watch is intact, and end it if asked to."""
        cdef Database db = self.attached() if ends else self.open()
        return db is not None and watch.is_on(db) and db.check_load(name_of(key), watch.watch, ends)
