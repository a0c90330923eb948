"""A store: one process's view of a mapping, which stays mapped for as long as the view lives."""

import mmap
import os

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport EINTR, EOPNOTSUPP, errno
from libc.stdint cimport SIZE_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset
from posix.types cimport off_t

from hotset.engine.base.clock cimport NS_PER_MS, now
from hotset.engine.base.hashing cimport Seed
from hotset.engine.base.lists cimport Arena, Lists
from hotset.engine.base.lock cimport Mutex, mutex_create
from hotset.engine.base.machine cimport acquire_fence, atomic_read, bit
from hotset.engine.base.wheel cimport Timer, Wheel
from hotset.engine.entries.entry cimport (
    DATABASES, FIELD_SIZES, NO_DATE, SPILLED, TIMED, Entry, Spill,
)
from hotset.engine.journal.causes cimport BY_FLUSHALL
from hotset.engine.journal.writer cimport record_flush
from hotset.engine.memory.alarms cimport Alarms
from hotset.engine.memory.heap cimport FIRST_ENTRY_CLASS, LARGEST_ENTRY, Heap, Page, SizeClasses
from hotset.engine.memory.pool cimport FAN_OUT, FIXED, PAGE_SIZE, PageNumber, Pool, end_page
from hotset.engine.policies.state cimport History, Policy
from hotset.engine.policies.tinylfu cimport span_within
from hotset.engine.shards.gil cimport Guard, enter, leave, new_guard
from hotset.engine.shards.index cimport BUCKETS_PER_PAGE, Index
from hotset.engine.shards.settings cimport share_settings
from hotset.engine.shards.shard cimport empty
from hotset.engine.shards.sweep cimport flush, sweep
from hotset.engine.shards.transaction cimport end_step
from hotset.engine.shards.watches cimport FOR_LOAD, trip_all_watches
from hotset.engine.store.layout cimport (
    READ_STRIPES, Counters, Journal, JournalState, Limits, Name, SamplingRing, SamplingState,
    Settings, SettingsState, Shard, ShardState, StoreState, Use,
)

from hotset.engine.entries import compression
from hotset.engine.policies import POLICIES
from hotset.engine.store import geometry as sizes
from hotset.engine.store.statistics import DatabaseSize, StoreStatistics
from hotset.errors import StoreError


cdef extern from "<fcntl.h>" nogil:
    int fallocate(int descriptor, int mode, off_t start, off_t length)

# A holder that takes longer than this is probably stopped, as in a debugger.
LOCK_TIMEOUT_MS = 5000

cdef enum:  # why a store is retired; an older hotset takes either for DESTROYED
    DESTROYED = 1
    REPLACED = 2  # its name is, or will be, another store's

if (
    sizeof(StoreState) > sizes.STORE_STATE_SIZE
    or sizeof(SettingsState) > sizes.HEADER_SIZE - sizes.SETTINGS_OFFSET
    or sizeof(ShardState) > max(sizes.SHARD_STATE_SIZES.values())
    or sizeof(JournalState) > sizes.JOURNAL_STATE_SIZE
    or sizeof(Page) != sizes.PAGE_RECORD_SIZE
    or not sizeof(Timer) == sizes.TIMER_SIZE == FIELD_SIZES[<int>TIMED]
    or sizeof(Spill) != FIELD_SIZES[<int>SPILLED]
    or PAGE_SIZE != sizes.PAGE_SIZE
    or (sizeof(SamplingState), sizeof(Use), sizeof(Name)) != sizes.SAMPLING_RECORD_SIZES
):
    raise ImportError("the store's structs do not match its geometry on this platform")


cdef void fill_classes(SizeClasses* classes, block_sizes) except *:
    cdef unsigned size_class, size
    for size_class, size in enumerate(block_sizes):
        classes.block_size[size_class] = size
        classes.blocks_per_page[size_class] = PAGE_SIZE // size
    size_class = FIRST_ENTRY_CLASS
    for size in range(LARGEST_ENTRY + 1):
        if size > classes.block_size[size_class]:
            size_class += 1
        classes.for_entry[size] = size_class


cdef int create_lock(Mutex* lock) except -1:
    if error := mutex_create(lock):
        raise OSError(error, f"cannot make a robust mutex: {os.strerror(error)}")
    return 0


def allocate(int descriptor, off_t start, off_t length):
    """Give a part of a file its memory now, since touching a page that tmpfs lacks is a SIGBUS.

    Not `posix_fallocate`, which may do it by writing to a store that others are changing.
    """
    cdef int error = EINTR if length else 0
    with nogil:
        while error == EINTR:
            error = errno if fallocate(descriptor, 0, start, length) else 0
    if error and error != EOPNOTSUPP:
        raise OSError(error, os.strerror(error))


def new_lock_bytes():
    """A shard's lock as this process's C library makes it."""
    cdef Mutex lock
    create_lock(&lock)
    return (<char*>&lock)[:sizeof(lock)]


cdef Limits limits_for(header) except *:
    pages = header.extent.pool_pages
    pool_end = (header.geometry.first_pool_page + pages) * PAGE_SIZE
    return Limits(pool_end, header.max_entries or 0, pages, 0)


cdef class Store:
    def __cinit__(self, memory, header):
        cdef StoreView* store = &self.view
        geometry = header.geometry
        PyObject_GetBuffer(memory, &self.buffer, PyBUF_WRITABLE)
        if self.buffer.len < geometry.size or len(header.seed) != sizeof(Seed):
            raise ValueError("the memory does not match the header")
        self.memory, self.known_header = memory, header
        store.state = <StoreState*>(<char*>self.buffer.buf + <size_t>sizes.HEADER_SIZE)
        store.settings = <SettingsState*>(<char*>self.buffer.buf + <size_t>sizes.SETTINGS_OFFSET)
        memcpy(&store.seed, <const char*>header.seed, sizeof(Seed))
        store.clock.origin_ns = header.clock_origin_ns - header.epoch_ms * NS_PER_MS
        store.clock.wall_lead = header.epoch_ms
        store.dates_end = NO_DATE if geometry.alarm_size else 0
        store.lock_timeout = LOCK_TIMEOUT_MS
        store.shard_count = header.shards
        store.always_locks = header.shards == 1  # which promises exact order
        store.layout_version = header.version
        store.marks_sound_shards = header.has_rings and header.version >= 2
        store.compress_over = SIZE_MAX
        fill_classes(&store.classes, geometry.block_sizes)
        self.map_limits(header)
        self.map_pool(geometry)
        self.map_sampling_ring(geometry)
        self.map_journal(geometry)
        for number in range(store.shard_count):
            self.map_shard(header, number)

    def __dealloc__(self):
        PyBuffer_Release(&self.buffer)
        PyBuffer_Release(&self.own_journal_buffer)

    cdef void map_limits(self, header) except *:
        if header.is_resizable:
            self.view.limits = &self.view.state.limits
        else:
            self.view.fixed_limits = limits_for(header)
            self.view.limits = &self.view.fixed_limits

    cdef void map_pool(self, geometry) except *:
        cdef char* base = <char*>self.buffer.buf
        self.view.pool = Pool(
            owners=<uint8_t*>(base + <size_t>geometry.owners),
            groups=<uint64_t*>(base + <size_t>geometry.group_hints),
            regions=<uint64_t*>(base + <size_t>geometry.region_hints),
            start=geometry.first_pool_page * PAGE_SIZE,
            end=&self.view.limits.pool_end,
        )

    cdef void map_sampling_ring(self, geometry) except *:
        cdef char* start = <char*>self.buffer.buf + <size_t>geometry.sampling_ring
        cdef size_t length = geometry.sampling_length or sizes.LONGEST_SAMPLING_RING
        if not geometry.sampling_length:
            self.own_sampling_ring = bytearray(sizes.sampling_size(length))
            start = self.own_sampling_ring
        cdef Use* uses = <Use*>(start + sizeof(SamplingState))
        cdef Name* names = <Name*>(uses + length)
        self.view.sampling = SamplingRing(
            <SamplingState*>start, uses, length, names, sizes.sampling_names(length)
        )

    cdef void map_journal(self, geometry) except *:
        cdef char* start = <char*>self.buffer.buf + <size_t>geometry.journal
        cdef size_t length = geometry.journal_length or sizes.LONGEST_JOURNAL
        cdef size_t state_size = sizes.JOURNAL_STATE_SIZE
        if not geometry.journal_length:  # mapped, so that it takes no memory while it is off
            self.own_journal = mmap.mmap(-1, state_size + length, flags=mmap.MAP_PRIVATE)
            PyObject_GetBuffer(self.own_journal, &self.own_journal_buffer, PyBUF_WRITABLE)
            start = <char*>self.own_journal_buffer.buf
        self.view.journal = Journal(<JournalState*>start, start + state_size, length)

    cdef void map_shard(self, header, unsigned number) except *:
        geometry, extent = header.geometry, header.extent
        cdef StoreView* store = &self.view
        cdef Shard* shard = &store.shards[number]
        cdef char* base = <char*>self.buffer.buf
        cdef Arena entries = Arena(base, geometry.handle_shift)
        cdef Arena timers = Arena(base + sizeof(Entry), geometry.handle_shift)
        cdef ShardState* state = <ShardState*>(
            base + <size_t>(geometry.shard_states + number * geometry.shard_state_size)
        )
        cdef size_t directory_length = geometry.directory_length
        cdef PageNumber* directories = <PageNumber*>(base + <size_t>geometry.directories)
        cdef Page* pages = <Page*>(base + <size_t>geometry.page_table)
        store.all_shards |= bit(number)
        shard.store = store
        shard.number = shard.peer = number
        shard.state = state
        shard.heap = Heap(
            entries, &state.heap, pages, &store.pool, &store.classes, &shard.alarms, number + 1
        )
        shard.index = Index(
            heap=shard.heap,
            state=&state.index,
            directory=directories + number * directory_length,
            max_buckets=extent.directory_length * BUCKETS_PER_PAGE,
            stays_wide=False,
            seed=&store.seed,
        )
        shard.policy = Policy(
            lists=Lists(entries, &state.policy.ends[0]),
            state=&state.policy,
            kind=POLICIES.index(header.policy),
            history_capacity=span_within(extent.history_size),
            history=<History*>(
                base + <size_t>(geometry.histories + number * geometry.history_size)
            ),
        )
        shard.wheel = Wheel(Lists(timers, &state.wheel.ends[0]), &state.wheel)
        first_alarm = geometry.alarms >> geometry.handle_shift
        spacing = geometry.alarm_size >> geometry.handle_shift
        alarms_end = first_alarm + geometry.page_count * spacing if geometry.alarm_size else 0
        shard.alarms = Alarms(&shard.wheel, first_alarm, alarms_end, spacing)

    def format(self):
        """Make an empty store of memory that is all zeros, and that nobody else sees yet."""
        cdef Pool* pool = &self.view.pool
        cdef unsigned number
        header = self.header
        cdef bytes settings = header.pack_settings()
        cdef PageNumber first = header.geometry.first_pool_page
        self.view.limits[0] = limits_for(header)
        memset(pool.owners + first - first % FAN_OUT, FIXED, first % FAN_OUT)
        memset(pool.owners + end_page(pool), FIXED, -end_page(pool) % FAN_OUT)
        for number in range(self.view.shard_count):
            self.view.shards[number].index.directory[0] = header.geometry.first_index_page + number
            empty(&self.view.shards[number])
            if header.is_resizable:
                share_settings(&self.view.shards[number])
        if header.is_resizable:
            memcpy(&self.view.settings.versions[1], <const char*>settings, sizeof(Settings))
            self.view.settings.settled = self.view.settings.versions[1]
            self.view.settings.serial = self.view.settings.settled_serial = 1
        self.take_over()

    def take_over(self):
        """Make new locks and then write the header, in a store that nobody else has open."""
        cdef unsigned number
        cdef bytes header = self.header.pack()
        for number in range(self.view.shard_count):
            create_lock(&self.view.shards[number].state.lock)
        if self.header.is_resizable:
            create_lock(&self.view.settings.lock)
        memset(self.view.journal.state, 0, sizeof(JournalState))
        create_lock(&self.view.journal.state.lock)
        memcpy(self.buffer.buf, <const char*>header, len(header))

    @property
    def header(self):
        """With the settings that are now in force, which any process may change."""
        cdef SettingsState* state = self.view.settings
        cdef Settings settings
        cdef uint64_t serial
        with cython.critical_section(self):
            header, serial = self.known_header, self.known_serial
        if serial == atomic_read(&state.serial):
            return header
        while serial != atomic_read(&state.serial):
            serial = atomic_read(&state.serial)
            settings = state.versions[serial % 2]
            acquire_fence()
        header = header.with_settings((<char*>&settings)[:sizeof(settings)])
        with cython.critical_section(self):
            self.known_header, self.known_serial = header, serial
        return header

    @property
    def is_resizing(self):
        """Whether the store has yet to be fitted to its settings."""
        cdef SettingsState* state = self.view.settings
        return atomic_read(&state.settled_serial) != atomic_read(&state.serial)

    def require_room(self, size):
        """Raise StoreError if it is known that the store cannot get so many more bytes."""

    def reserve(self, addresses):
        """Make sure that there is memory for a range of the mapping, or raise StoreError."""

    def release(self, addresses):
        """Give back the memory of the whole pages in a range of the mapping."""
        start, stop = -(-addresses.start // mmap.PAGESIZE), addresses.stop // mmap.PAGESIZE
        if start < stop:
            self._give_back(start * mmap.PAGESIZE, (stop - start) * mmap.PAGESIZE)

    def _give_back(self, start, length):
        self.memory.madvise(mmap.MADV_DONTNEED, start, length)

    def clear(self):
        """Remove the keys of every database at once. Sweeping frees their memory."""
        cdef Guard guard = new_guard(&self.view)
        cdef unsigned number, database
        enter(&guard, self.view.all_shards)
        for number in range(self.view.shard_count):
            for database in range(DATABASES):
                flush(&self.view.shards[number], database)
            end_step(&guard.transaction, &self.view.shards[number])
        record_flush(&self.view.shards[0], BY_FLUSHALL, 0)
        leave(&guard)

    def sweep(self, int64_t budget):
        """Look at up to `budget` dead entries and free them. True if more may remain."""
        return sweep(&self.view, &self.sweep_position, budget)

    @property
    def used_bytes(self):
        """The pages in use, and the store's own tables."""
        cdef size_t pages = 0, most = end_page(&self.view.pool) - self.view.pool.start // PAGE_SIZE
        cdef unsigned number
        for number in range(self.view.shard_count):
            pages += self.view.shards[number].state.heap.page_count
        return self.header.table_bytes + min(pages, most) * PAGE_SIZE

    def hits_and_misses(self):
        cdef uint64_t hits = 0, misses = 0
        cdef unsigned number
        for number in range(self.view.shard_count):
            hits += self.view.shards[number].state.counters.hits
            misses += self.view.shards[number].state.counters.misses
        for number in range(READ_STRIPES):
            hits += self.view.state.reads[number].hits
            misses += self.view.state.reads[number].misses
        return hits, misses

    def statistics(self):
        """Read without locks, so that a store can be watched while a holder is stuck."""
        cdef Shard* shards = self.view.shards
        numbers = range(self.view.shard_count)
        counters = [shards[number].state.counters for number in numbers]
        counts = [shards[number].state.counts.databases for number in numbers]
        return StoreStatistics(
            *self.hits_and_misses(),
            **summed(counters, ["evictions", "expirations", "recoveries"]),
            used_bytes=self.used_bytes,
            table_bytes=self.header.table_bytes,
            databases=tuple([
                DatabaseSize(**summed(database, DatabaseSize._fields))
                for database in zip(*counts)
            ]),
        )

    def reset_statistics(self):
        cdef Guard guard = new_guard(&self.view)
        cdef unsigned number
        enter(&guard, self.view.all_shards)
        for number in range(self.view.shard_count):
            self.view.shards[number].state.counters = Counters(0, 0, 0, 0, 0)
        memset(self.view.state.reads, 0, sizeof(self.view.state.reads))
        leave(&guard)

    @property
    def is_retired(self):
        """Whether it has been destroyed or replaced, so that its users must leave it."""
        return self.view.state.retirement != 0

    @property
    def is_destroyed(self):
        return self.view.state.retirement == DESTROYED

    def mark_destroyed(self):
        self.view.state.retirement = DESTROYED

    def mark_replaced(self):
        if not self.is_retired:
            self.view.state.retirement = REPLACED

    def trip_load_watches(self):
        """Keep the results of all loads under way from being stored."""
        cdef Guard guard = new_guard(&self.view)
        cdef unsigned number
        enter(&guard, self.view.all_shards)
        for number in range(self.view.shard_count):
            trip_all_watches(&self.view.shards[number], FOR_LOAD)
        leave(&guard)

    def require_layout(self, version, feature):
        if self.header.version < version:
            raise StoreError(
                f"the store is from a hotset without {feature}, whose processes may still use it. "
                "It is upgraded, with its entries, when it is next opened while nobody else has "
                "it open. So stop all of its users once, or run `hotset stores destroy NAME`."
            )

    def compress_over(self, size):
        """Compress the longer values that are written through this view. None turns it off."""
        if size is not None:
            self.require_layout(2, "compression")
        if size is not None and not compression.IS_AVAILABLE:
            raise StoreError("compression needs libzstd.so.1; install the system's zstd package")
        self.view.compress_over = SIZE_MAX if size is None else min(size, SIZE_MAX)

    def fail_fast(self):
        """Once a wait for a shard times out, stop waiting for it until it is free again.

        A server needs this, or each queued request would stall all its clients anew.
        """
        self.view.fails_fast = True

    def set_clock_lead(self, int64_t milliseconds):
        """Make this view's clock run so far ahead of the store's, for tests."""
        header = self.known_header
        self.view.clock.origin_ns = (
            header.clock_origin_ns + (milliseconds - header.epoch_ms) * NS_PER_MS
        )

    def advance_clock(self, int64_t milliseconds):
        """Stop this view's clock and move it by hand, for tests and simulations."""
        self.view.clock.frozen_at = now(&self.view.clock) + milliseconds


cdef dict summed(records, fields):
    return {field: sum([record[field] for record in records]) for field in fields}
