# cython: boundscheck=False, wraparound=False
"""Cache's operations. The GIL is their lock, so they cannot deadlock.

Where there is no GIL, a critical section on the cache takes its place. That behaves alike: it is
let go of whenever its thread blocks. Every entry point must take it, and it costs other builds
nothing.

Any Python code may switch threads or call back into the cache. So an operation first runs all
that it needs (hashing, comparing, the clock, `sizeof`), then changes the table with none
running, and only then lets go of what it removed and calls `on_remove`.
"""

cimport cython
from cpython.number cimport PyNumber_Index
from cpython.object cimport Py_EQ, PyObject_RichCompareBool
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.time cimport monotonic_ns
from libc.math cimport llround
from libc.stdint cimport INT64_MAX, SIZE_MAX

from hotset.caches.local.clock cimport coarse_microseconds
from hotset.caches.local.native_keys cimport DIFFERENT, EQUAL, Likeness, likeness_of, quick_hash
from hotset.caches.ticks cimport ticks_in
from hotset.engine.base.lists cimport FIRST_HANDLE, NO_HANDLE, links_of
from hotset.engine.base.wheel cimport NEVER, change_deadline, next_due
from hotset.engine.local_table cimport (
    add_row, add_timers, deadline_at, first_position, free_table, next_position, next_with_hash,
    number_of, pick_row, remove_row, reserve_row, reset_table, row_of, set_size, spread,
)
from hotset.engine.policies.interface cimport on_hit, set_batch_size
from hotset.engine.policies.state cimport POLICY_LISTS
from hotset.engine.sampling.spatial cimport DELETE, HIT, MISS, WRITE, sampling_hash
from hotset.insight.model cimport Access

from hotset.caches import sweeper, tracing
from hotset.caches.arguments import UNSET as _UNSET
from hotset.errors import NotAnInteger, ValueTooLarge


cdef extern from "Python.h":
    ctypedef struct PyListObject:
        PyObject** ob_item

cdef enum:
    TICKS_PER_SECOND = 1_000_000
    COARSE_LAG = TICKS_PER_SECOND
    SEARCH_BUDGET = 256  # timers to look through for a due one before evicting
    MOST_RESTARTS = 1000

cdef object UNSET = _UNSET
cdef object MISSING = object()
cdef str EVICTED = "evicted", EXPIRED = "expired", DELETED = "deleted", REPLACED = "replaced"
cdef Time CLOCK_OFFSET = <Time>1 << 61  # a custom clock may be negative, and the wheel's may not
cdef bint may_trace = True


def _recheck_tracing():
    global may_trace
    may_trace = True


cdef bint can_stop_tracing = tracing.on_level_change(_recheck_tracing)


cdef int trace(str event, object key) except -1:
    global may_trace
    may_trace = not can_stop_tracing
    if tracing.trace(event, key):
        may_trace = True
    return 0


cdef object not_an_integer(key, value):
    return NotAnInteger(f"the value of {key!r} is a {type(value).__name__}, not an int")


cdef inline void assign(PyObject** place, object value) noexcept:
    """Something else must be keeping the old object alive."""
    Py_INCREF(value)
    Py_XDECREF(place[0])
    place[0] = <PyObject*>value


@cython.final
cdef class Contents:
    """A cache's entries and figures, while they are set aside.

    A table points into itself, so it works only where it was made: in that same cache.
    """

    cdef Table table
    cdef list objects
    cdef uint64_t hits, misses, evictions, expirations

    def __dealloc__(self):
        free_table(&self.table)


cdef int exchange(LocalCore core, Contents other) except -1:
    core.table, other.table = other.table, core.table
    core.objects, other.objects = other.objects, core.objects
    core.hits, other.hits = other.hits, core.hits
    core.misses, other.misses = other.misses, core.misses
    core.evictions, other.evictions = other.evictions, core.evictions
    core.expirations, other.expirations = other.expirations, core.expirations
    core.version += 1
    return 0


cdef int finish_exchange(LocalCore core, Contents old) except -1:
    """A write that is under way in another thread may count on the timers."""
    if old.table.timers and not core.table.timers:
        add_timers(&core.table)
    return core.outdate_all()


cdef class LocalCore(LocalFlights):
    def __cinit__(self):
        self.objects, self.removed = [], []
        self.entry_limit, self.size_limit, self.default_ttl = SIZE_MAX, INT64_MAX, NEVER
        reset_table(&self.table, 0, False)

    def __dealloc__(self):
        free_table(&self.table)

    def _configure(self, max_entries, max_bytes, ttl, unsigned policy, weigh, on_remove, clock):
        self.clear()  # it is not yet shared, so there is no critical section
        self.entry_limit = min(max_entries or SIZE_MAX, SIZE_MAX)
        self.size_limit = min(max_bytes or INT64_MAX, INT64_MAX)
        self.default_ttl = ticks_in(ttl, TICKS_PER_SECOND)
        self._sizeof, self._on_remove, self._clock = weigh, on_remove, clock
        reset_table(&self.table, policy, weigh is not None)

    # Reading

    @cython.critical_section
    def get(self, key, default=None):
        """Return a key's value. This counts as a hit or a miss, and as a use of the key.

        Args:
            key: Any hashable object.
            default: What to return if the key is absent or has expired.

        Returns:
            The value, or `default`.

        Raises:
            TypeError: The key is not hashable.
        """
        return self.read(key, default)

    @cython.critical_section
    def __getitem__(self, key):
        value = self.read(key, MISSING)
        if value is MISSING:
            raise KeyError(key)
        return value

    cdef inline object read(self, object key, object default):
        cdef Time custom_now = self.custom_now()
        cdef uint32_t hashed = spread(quick_hash(key))
        cdef Handle handle = self.find(key, hashed)
        if self.is_fresh(handle, custom_now, 0):
            return self.use(handle, custom_now)
        self.count_miss(key, hashed, custom_now)
        return default

    cdef inline int count_miss(self, object key, uint32_t hashed, Time custom_now) except -1:
        self.misses += 1
        if self._miniatures is not None:
            self.show(MISS, hashed, NO_HANDLE, custom_now)
        if may_trace:
            trace("miss", key)
        return 0

    @cython.critical_section
    def __contains__(self, key):
        cdef Time custom_now = self.custom_now()
        cdef Handle handle = self.find(key, spread(quick_hash(key)))
        return handle != NO_HANDLE and not self.is_due(handle, custom_now, 0)

    @cython.critical_section
    def __len__(self):
        self.sweep(INT64_MAX)
        return self.table.count

    @cython.critical_section
    def _peek(self, key):
        cdef Time now = self.now()
        cdef Handle handle = self.find(key, spread(quick_hash(key)))
        cdef Time deadline = deadline_at(&self.table, handle) if handle else 0
        if deadline <= now:
            return None
        value = <object>self.pair_at(handle)[1]
        return value, None if deadline == NEVER else (deadline - now) / <double>TICKS_PER_SECOND

    @cython.critical_section
    def _keys(self):
        """A list in the policy's order, the next victim first."""
        cdef Handle number, handle
        cdef list keys = []
        self.sweep(INT64_MAX)
        for number in range(POLICY_LISTS):
            handle = links_of(&self.table.policy.lists, number).newer
            while handle >= FIRST_HANDLE:
                keys.append(<object>self.pair_at(handle)[0])
                handle = links_of(&self.table.policy.lists, handle).newer
        return keys

    @cython.critical_section
    def _figures(self):
        self.sweep(INT64_MAX)
        return (
            self.hits, self.misses, self.table.count, self.table.total_size, self.evictions,
            self.expirations,
        )

    @cython.critical_section
    def _reset_figures(self):
        self.hits = self.misses = self.evictions = self.expirations = 0
        if self._miniatures is not None:
            self._miniatures.restart()

    cdef inline bint is_fresh(self, Handle handle, Time custom_now, Time margin) except -1:
        if not (handle and self.table.timers and self.is_due(handle, custom_now, margin)):
            return handle != NO_HANDLE
        if not margin:
            self.remove(handle, EXPIRED)
            self.settle()
        return False

    cdef inline object use(self, Handle handle, Time custom_now):
        self.hits += 1
        on_hit(&self.table.policy, handle)
        if self._miniatures is None and not may_trace:
            return <object>self.pair_at(handle)[1]
        return self.report_hit(handle, custom_now)

    cdef object report_hit(self, Handle handle, Time custom_now):
        key, value = <object>self.pair_at(handle)[0], <object>self.pair_at(handle)[1]
        if self._miniatures is not None:
            self.show(HIT, row_of(&self.table, handle).hashed, handle, custom_now)
        if may_trace:
            trace("hit", key)
        return value

    # Writing

    @cython.critical_section
    def set(self, key, value, ttl=UNSET):
        """Store a value, evicting other entries if it needs their room.

        Args:
            key: Any hashable object.
            value: Any object. The cache keeps the object itself, and not a copy.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.
                If it is left out, the cache's default applies.

        Raises:
            ValueTooLarge: The value's size is over `max_bytes`.
                The key's old value is removed.
            TypeError: The key is not hashable, or `ttl` is not a duration.
        """
        self.write(key, value, ttl)

    @cython.critical_section
    def put(self, key, value, ttl=UNSET):
        """Store a value. This is another name for `set`.

        Args:
            key: Any hashable object.
            value: Any object. The cache keeps the object itself, and not a copy.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.
                If it is left out, the cache's default applies.

        Raises:
            ValueTooLarge: The value's size is over `max_bytes`.
                The key's old value is removed.
            TypeError: The key is not hashable, or `ttl` is not a duration.
        """
        self.write(key, value, ttl)

    @cython.critical_section
    def __setitem__(self, key, value):
        self.write(key, value, UNSET)

    def set_many(self, mapping, ttl=UNSET):
        """Store several values, one after another.

        Args:
            mapping: The keys and their values.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the keys.
                If it is left out, the cache's default applies.

        Raises:
            ValueTooLarge: A value's size is over `max_bytes`. Those before it stay stored.
            TypeError: `ttl` is not a duration.
        """
        cdef dict items = dict(mapping)
        try:
            for key, value in items.items():
                self.note_batch(len(items))  # anew, since other threads may end it
                self.set(key, value, ttl)
        finally:
            self.note_batch(0)

    @cython.critical_section
    cdef int note_batch(self, size_t size) except -1:
        set_batch_size(&self.table.policy, size)
        return 0

    cdef inline int write(self, object key, object value, object ttl) except -1:
        cdef Write write
        self.prepare(&write, quick_hash(key), value, ttl)
        self.outdate(key)
        return self.store(&write, self.find_live(key, write.hashed, write.now), key, value)

    @cython.critical_section
    def add(self, key, value, ttl=UNSET):
        """Store a value only if the key has none, atomically.

        Args:
            key: Any hashable object.
            value: Any object. The cache keeps the object itself, and not a copy.
            ttl: Seconds or a timedelta. None never expires, and zero or less stores nothing.
                If it is left out, the cache's default applies.

        Returns:
            Whether this call stored the value.

        Raises:
            ValueTooLarge: The value's size is over `max_bytes`.
            TypeError: The key is not hashable, or `ttl` is not a duration.
        """
        cdef Write write
        self.prepare(&write, quick_hash(key), value, ttl)
        if self.find_live(key, write.hashed, write.now):
            self.settle()
            return False
        self.store(&write, NO_HANDLE, key, value)
        self.outdate(key)
        return write.deadline > write.now

    @cython.critical_section
    def incr(self, key, delta=1, ttl=UNSET):
        """Add to an integer, atomically.

        A key that is there keeps its deadline. One that is absent counts from 0, and gets `ttl`.

        Args:
            key: Any hashable object.
            delta: The integer to add, which may be negative.
            ttl: How long the key lasts if this call makes it, as for `set`.

        Returns:
            The sum, which is the key's new value.

        Raises:
            NotAnInteger: The key's value is not an integer.
            TypeError: The key is not hashable, `delta` is not an integer, or `ttl` is no duration.
        """
        cdef Write write
        cdef Handle handle
        cdef object old = MISSING, total
        if not isinstance(delta, int):
            raise TypeError(f"delta must be an integer, not {delta!r}")
        delta = PyNumber_Index(delta)  # of a subclass, whose arithmetic is Python code
        self.outdate(key)
        while True:  # weighing the sum runs Python code, so check afterwards that it still holds
            total = delta + (0 if old is MISSING else old)
            self.prepare(&write, quick_hash(key), total, ttl)
            handle = self.find_live(key, write.hashed, write.now)
            found = <object>self.pair_at(handle)[1] if handle else MISSING
            if found is not MISSING and type(found) is not int:
                raise not_an_integer(key, found)
            if handle:
                write.deadline = deadline_at(&self.table, handle)
            if self._sizeof is None and handle:
                total, old = found + delta, found
            if found is old:
                self.store(&write, handle, key, total)
                return total
            old = found

    @cython.critical_section
    def touch(self, key, ttl):
        """Give a key a new TTL, counted from now, and keep its value.

        Args:
            key: Any hashable object.
            ttl: Seconds or a timedelta. None never expires, and zero or less removes the key.

        Returns:
            Whether the key was there.

        Raises:
            TypeError: The key is not hashable, or `ttl` is not a duration.
        """
        cdef Time ticks = self.default_ttl if ttl is UNSET else ticks_in(ttl, TICKS_PER_SECOND)
        if not ticks:
            return self.take(key, MISSING) is not MISSING
        if ticks != NEVER:
            self.start_timers()
        cdef Time now = self.now()
        cdef Handle handle = self.find_live(key, spread(quick_hash(key)), now)
        if handle:
            on_hit(&self.table.policy, handle)
            if self.table.timers:
                change_deadline(&self.table.wheel, handle, NEVER if ticks == NEVER else now + ticks)
            if self._miniatures is not None:
                self.show(WRITE, row_of(&self.table, handle).hashed, handle, now)
        self.settle()
        return handle != NO_HANDLE

    def _take(self, key, default):
        return self.take(key, default)

    @cython.critical_section
    cdef object take(self, object key, object default):
        cdef Time custom_now = self.custom_now()
        cdef uint32_t hashed = spread(quick_hash(key))
        self.outdate(key)
        cdef Handle handle = self.find_live(key, hashed, custom_now)
        value = <object>self.pair_at(handle)[1] if handle else default
        if handle:
            self.remove(handle, DELETED)
        if self._miniatures is not None:
            self.show(DELETE, hashed, NO_HANDLE, custom_now)
        self.settle()
        return value

    def __delitem__(self, key):
        if self.take(key, MISSING) is MISSING:
            raise KeyError(key)

    def delete(self, key):
        """Remove a key. A load of it that is under way will not store its result.

        Args:
            key: Any hashable object.

        Returns:
            Whether the key was there.

        Raises:
            TypeError: The key is not hashable.
        """
        return self.take(key, MISSING) is not MISSING

    @cython.critical_section
    def clear(self):
        """Remove every entry. Loads that are under way will not store their results."""
        cdef list fresh = []
        cdef size_t position
        self.outdate_all()
        self.sweep(INT64_MAX)
        if self._on_remove is not None:
            for position in range(<size_t>1 << self.table.index_bits):
                while self.table.index[position]:
                    self.remove(self.table.index[position], DELETED)
        cdef bint had_timers = self.table.timers != NULL
        reset_table(&self.table, self.table.policy.kind, self.table.is_weighed)
        self.objects, fresh = fresh, self.objects
        self.version += 1
        if had_timers:  # a write that is under way in another thread may count on them
            add_timers(&self.table)
        if self._miniatures is not None:
            self._miniatures.restart()
        self.settle()

    @cython.critical_section
    def _sweep(self, int64_t budget):
        return self.sweep(budget)

    cdef bint sweep(self, int64_t budget) except -1:
        """Free entries that are due, and return whether more may remain."""
        if not self.table.timers:
            return False
        cdef Time now = self.now()
        cdef Handle due = next_due(&self.table.wheel, now, &budget) if self.table.timers else 0
        while due:
            self.remove(due, EXPIRED)
            due = next_due(&self.table.wheel, now, &budget)
        self.settle()
        return budget <= 0

    # For `hotset.testing`

    @cython.critical_section
    def _set_aside(self):
        """Return the contents, and go on empty. Nothing is reported as removed."""
        cdef Contents contents = Contents()
        contents.objects = []
        exchange(self, contents)
        try:
            reset_table(&self.table, contents.table.policy.kind, contents.table.is_weighed)
        except MemoryError:
            exchange(self, contents)
            raise
        finish_exchange(self, contents)
        return contents

    @cython.critical_section
    def _put_back(self, Contents contents not None):
        """Go on with what this cache's `_set_aside` gave. It can be put back only once."""
        exchange(self, contents)
        finish_exchange(self, contents)

    @cython.critical_section
    def _advance(self, seconds):
        """Bring every deadline nearer, which works on any clock."""
        cdef Time ticks = ticks_in(seconds, TICKS_PER_SECOND), now = self.now(), deadline
        cdef Handle number, handle
        for number in range(POLICY_LISTS):
            handle = links_of(&self.table.policy.lists, number).newer
            while handle >= FIRST_HANDLE:
                deadline = deadline_at(&self.table, handle)
                if deadline != NEVER:
                    change_deadline(&self.table.wheel, handle, max(deadline - ticks, now))
                handle = links_of(&self.table.policy.lists, handle).newer
        self.sweep(INT64_MAX)

    # For memoized functions and their loads. `hashed` is the key's own hash.

    @cython.critical_section
    cdef object hit(self, object key, Py_hash_t hashed, Time margin, object default):
        """The value if it has more than `margin` left, or else `default`, which is no miss yet."""
        cdef Time custom_now = self.custom_now()
        cdef Handle handle = self.find(key, spread(hashed))
        if self.is_fresh(handle, custom_now, margin):
            return self.use(handle, custom_now)
        return default

    @cython.critical_section
    cdef object hit_matching(
        self, Matcher matches, const void* wanted, Py_hash_t hashed, Time margin, object default
    ):
        """Like `hit`, for a key that has not been made."""
        cdef Time custom_now = self.custom_now()
        cdef uint32_t mixed = spread(hashed)
        cdef size_t position = first_position(&self.table, mixed)
        cdef Handle handle
        while handle := next_with_hash(&self.table, mixed, &position):
            if matches(self.pair_at(handle)[0], wanted):
                break
        if self.is_fresh(handle, custom_now, margin):
            return self.use(handle, custom_now)
        return default

    @cython.critical_section
    cdef bint begin_load(self, object key, Py_hash_t hashed, Flight flight) except -1:
        """Offer a flight for a key that has no entry. If it is to go ahead, count the miss."""
        cdef Time custom_now = self.custom_now()
        if self.find(key, spread(hashed)):
            return False
        cdef uint64_t version = self.version
        if self.offer(key, flight) is not flight:
            return False
        if self.version != version and self.find(key, spread(hashed)):
            return False  # another load ended while the key's own code ran
        self.count_miss(key, spread(hashed), custom_now)
        return True

    @cython.critical_section
    cdef Flight begin_quiet_load(self, object key, Py_hash_t hashed, greenlet, double now):
        """Like `begin_load`, but return a quiet flight, or None if there can be none."""
        if self._clock is not None or self._miniatures is not None or may_trace:
            return None
        if self.find(key, spread(hashed)):
            return None
        cdef Flight flight = self.offer_quietly(key)
        if flight is not None:
            flight.restart(greenlet, now)
            self.misses += 1
        return flight

    @cython.critical_section
    cdef bint end_load(self, object key, Flight flight) except -1:
        """Take a flight out, and return whether anyone else may know of it."""
        if self.is_quiet(flight):
            self.has_quiet, self.quiet_key = False, None
            flight.empty()
            return False
        self.withdraw(key, flight)
        return True

    def _store_loaded(self, key, value, ttl, Flight flight not None):
        self.store_loaded(key, quick_hash(key), value, ttl, flight)

    @cython.critical_section
    cdef int store_loaded(self, key, Py_hash_t hashed, value, ttl, Flight flight) except -1:
        cdef Write write
        self.prepare(&write, hashed, value, ttl)
        cdef Handle handle = self.find_live(key, write.hashed, write.now)
        # A `set` that began just before the load did may have ended since.
        cdef bint is_as_found = not handle or <object>self.pair_at(handle)[1] is flight.old
        if is_as_found and not flight.is_outdated:
            self.store(&write, handle, key, value)
        return self.settle()

    # What may run Python code

    cdef inline Time now(self) except -1:
        return monotonic_ns() // 1000 if self._clock is None else self.read_clock()

    cdef Time read_clock(self) except -1:
        cdef double seconds = self._clock()
        if not -1e12 < seconds < 1e12:
            raise ValueError(f"clock must return seconds, not {seconds!r}")
        return CLOCK_OFFSET + llround(seconds * TICKS_PER_SECOND)

    cdef inline Time custom_now(self) except -1:
        """The real clock is read later, and only if the entry has a deadline."""
        return 0 if self._clock is None else self.read_clock()

    cdef inline int64_t find(self, object key, uint32_t hashed) except -1:
        cdef size_t position = first_position(&self.table, hashed)
        cdef Handle handle
        cdef Likeness likeness
        while handle := next_with_hash(&self.table, hashed, &position):
            likeness = likeness_of(<object>self.pair_at(handle)[0], key)
            if likeness != DIFFERENT:
                return handle if likeness == EQUAL else self.find_by_asking(key, hashed, handle)
        return NO_HANDLE

    cdef int64_t find_by_asking(self, object key, uint32_t hashed, Handle first) except -1:
        """The first key of this hash is nearly always it, which saves `find_slowly`'s dicts."""
        cdef uint64_t version = self.version
        other = <object>self.pair_at(first)[0]
        if PyObject_RichCompareBool(other, key, Py_EQ) and self.version == version:
            return first
        other = None  # now, since that may run Python code
        return self.find_slowly(key, hashed)

    cdef int64_t find_slowly(self, object key, uint32_t hashed) except -1:
        """Call `__eq__` once on each key of this hash, and look again if the table changes."""
        cdef dict asked = {}, equal = {}  # keys by address, which also keeps them alive
        cdef uint64_t version = self.version, restarts = 0
        cdef size_t position = first_position(&self.table, hashed)
        cdef Handle handle = self.table.index[position]
        while handle:
            if row_of(&self.table, handle).hashed == hashed:
                other = <object>self.pair_at(handle)[0]
                address = <size_t><void*>other  # `id` would run audit hooks
                if address not in asked:
                    asked[address] = other
                    if PyObject_RichCompareBool(other, key, Py_EQ):
                        equal[address] = other
                if self.version == version and address in equal:
                    break
            position = next_position(&self.table, position)
            if self.version != version:
                version, position = self.version, first_position(&self.table, hashed)
                restarts += 1
                if restarts > MOST_RESTARTS:
                    raise RuntimeError("comparing keys keeps adding keys of the same hash")
            handle = self.table.index[position]
        if restarts:  # some were removed meanwhile, and must not die before the caller is done
            self.defer(asked, None, None)
        return handle

    cdef inline int64_t find_live(self, object key, uint32_t hashed, Time custom_now) except -1:
        cdef Handle handle = self.find(key, hashed)
        if handle and self.table.timers and self.is_due(handle, custom_now, 0):
            self.remove(handle, EXPIRED)
            return NO_HANDLE
        return handle

    cdef inline int prepare(self, Write* write, Py_hash_t hashed, value, ttl) except -1:
        cdef Time ticks = self.default_ttl if ttl is UNSET else ticks_in(ttl, TICKS_PER_SECOND)
        write.hashed = spread(hashed)
        write.size = 0 if self._sizeof is None else self.weigh(value)
        if ticks != NEVER:
            self.start_timers()
        write.now = self.custom_now() if ticks == NEVER else self.now()
        write.deadline = NEVER if ticks == NEVER else write.now + ticks
        return 0

    cdef int64_t weigh(self, object value) except -1:
        size = self._sizeof(value)
        if size < 0:
            raise ValueError(f"sizeof must not be negative, and gave {size}")
        return min(size, INT64_MAX >> 20)

    cdef inline int start_timers(self) except -1:
        if not self.table.timers:
            add_timers(&self.table)
            sweeper.register(self)
        return 0

    cdef inline int settle(self) except -1:
        return self.let_go() if self.is_unsettled else 0

    cdef int let_go(self) except -1:
        self.is_unsettled = False
        if self.has_parting:
            _key, _value = self.parting_key, self.parting_value  # let go of on return
            self.has_parting, self.parting_key, self.parting_value = False, None, None
        if not self.removed:
            return 0
        cdef list fresh = [], removed
        removed, self.removed = self.removed, fresh
        for i in range(0, len(removed), 3):
            if may_trace and removed[i + 2] is not None:
                trace(removed[i + 2], removed[i])
            if self._on_remove is not None and removed[i + 2] is not None:
                tracing.notify(self._on_remove, removed[i], removed[i + 1], removed[i + 2])
        return 0

    # What runs none, until it settles

    cdef inline PyObject** pair_at(self, Handle handle) noexcept:
        return (<PyListObject*>self.objects).ob_item + 2 * number_of(handle)

    cdef inline bint is_due(self, Handle handle, Time custom_now, Time margin) noexcept:
        cdef Time deadline = deadline_at(&self.table, handle)
        if deadline == NEVER:
            return False
        if custom_now:
            return deadline - margin <= custom_now
        cdef Time coarse = coarse_microseconds()
        if coarse >= 0 and deadline - margin > coarse + COARSE_LAG:
            return False
        return deadline - margin <= monotonic_ns() // 1000

    cdef inline int store(self, const Write* write, Handle handle, key, value) except -1:
        if write.deadline <= write.now or write.size > self.size_limit:
            return self.refuse(write, handle)
        if handle:
            old = <object>self.pair_at(handle)[1]  # let go of on return
            if self._on_remove is not None:
                self.defer(<object>self.pair_at(handle)[0], old, REPLACED)
            assign(&self.pair_at(handle)[1], value)
            on_hit(&self.table.policy, handle)
            set_size(&self.table, handle, write.size)
            if self.table.timers:
                change_deadline(&self.table.wheel, handle, write.deadline)
            if self.table.total_size > self.size_limit:
                self.make_room(write, handle)
        else:
            handle = self.insert(write, key, value)
        if self._miniatures is not None:
            self.show(WRITE, write.hashed, handle, write.now)
        self.settle()
        if may_trace:
            trace("set", key)
        return 0

    cdef int64_t insert(self, const Write* write, key, value) except -1:
        self.make_room(write, NO_HANDLE)
        reserve_row(&self.table, self.entry_limit)
        while len(self.objects) < 2 * (self.table.used + (not self.table.free)):
            self.objects.append(None)
        cdef Handle handle = add_row(&self.table, write.hashed, write.deadline, write.size)
        assign(&self.pair_at(handle)[0], key)
        assign(&self.pair_at(handle)[1], value)
        self.version += 1
        return handle

    cdef int refuse(self, const Write* write, Handle old) except -1:
        """For a value that has already expired, or is too large."""
        if old:
            self.remove(old, DELETED)
        self.settle()
        if write.deadline <= write.now:
            return 0
        raise ValueTooLarge(
            f"the value's size is {write.size}, and the cache's max_bytes is {self.size_limit}"
        )

    cdef int show(self, Action action, uint32_t hashed, Handle handle, Time now) except -1:
        """Tell the miniatures. `now` may be zero if the clock is the real one."""
        cdef Access access = Access(hashed, 0, now, NEVER)
        self._miniatures.hits += action == HIT
        self._miniatures.misses += action == MISS
        if sampling_hash(hashed) >= self._miniatures.threshold:
            return 0
        access.now = now or monotonic_ns() // 1000
        if handle:
            access.deadline = deadline_at(&self.table, handle)
            access.size = self.table.sizes[number_of(handle)] if self.table.is_weighed else 0
        return self._miniatures.see(action, &access)

    cdef inline int make_room(self, const Write* write, Handle exempt) except -1:
        """For a new entry, or for the one in `exempt` that has grown."""
        cdef int64_t budget, room = self.size_limit - (0 if exempt else write.size)
        cdef Time now = write.now
        cdef Handle due = NO_HANDLE
        while self.table.total_size > room or not exempt and self.table.count >= self.entry_limit:
            if self.table.timers:
                budget, now = SEARCH_BUDGET, now or monotonic_ns() // 1000
                due = next_due(&self.table.wheel, now, &budget)
            if due:
                self.remove(due, EXPIRED)
            else:
                self.remove(pick_row(&self.table, exempt), EVICTED)
        return 0

    cdef inline int defer(self, object key, object value, str reason) except -1:
        """Leave these to `settle`. With no reason, they are only to be let go of."""
        self.is_unsettled = True
        if not self.has_parting and self._on_remove is None and not may_trace:
            self.has_parting, self.parting_key, self.parting_value = True, key, value
            return 0
        self.removed.append(key)
        self.removed.append(value)
        self.removed.append(reason)
        return 0

    cdef int remove(self, Handle handle, str reason) except -1:
        self.defer(<object>self.pair_at(handle)[0], <object>self.pair_at(handle)[1], reason)
        assign(&self.pair_at(handle)[0], None)
        assign(&self.pair_at(handle)[1], None)
        remove_row(&self.table, handle)
        self.version += 1
        self.evictions += reason is EVICTED
        self.expirations += reason is EXPIRED
        return 0
