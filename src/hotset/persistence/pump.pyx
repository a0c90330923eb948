"""Turns the journal into records for the log and for replicas, on a thread without the GIL.

A writer may hold the GIL while it waits for room in the journal, and the log's own thread may
be in an fsync. So this one keeps the ring moving, up to a limit on what it holds for the log.
It never pauses for replicas.
"""

import threading

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from hotset.engine.buffer cimport Buffer, append, bytes_at, consume, contents, discard, size_of
from hotset.engine.causes cimport BY_DEL, BY_EXPIRE, BY_FLUSHALL, BY_FLUSHDB
from hotset.engine.clock cimport shifted, wall_lead
from hotset.engine.journal cimport HAS_VALUE, IS_COMPRESSED as WAS_COMPRESSED, Record
from hotset.engine.machine cimport atomic_read, atomic_write
from hotset.engine.reader cimport Reader
from hotset.engine.store cimport Store
from hotset.engine.wheel cimport NEVER, Time
from hotset.persistence.records cimport (
    DELETE, FLUSH_ALL, FLUSH_DATABASE, IS_COMPRESSED, PUT, RETIME, Fields, open_record,
)


cdef enum:
    MOST_READY = 64 * 1024 * 1024  # for the log, before writers are held back
    MOST_UNTAKEN = 1024 * 1024 * 1024  # before records are dropped
    LARGEST_IDLE_BUFFER = 8 * 1024 * 1024

cdef struct Basin:
    Buffer ready  # whole transactions
    bint is_open
    bint is_lost


cdef inline bint is_collecting(const Basin* basin) noexcept nogil:
    return basin.is_open and not basin.is_lost


cdef inline void drop_if_untaken(Basin* basin) noexcept nogil:
    if basin.ready.failed or basin.ready.end > MOST_UNTAKEN:
        basin.is_lost = True
        discard(&basin.ready)


cdef class Pump:
    """A store can have only one reader that holds writers back, so its two users share it."""

    cdef Reader reader
    cdef PyThread_type_lock lock
    cdef Basin log, replicas
    cdef uint64_t mark  # of the end of what is ready; see gate.pxd
    cdef bint is_stopping
    cdef object thread

    def __cinit__(self, Store store not None):
        self.reader = Reader(store, values=True, holds_back=True)
        self.lock = PyThread_allocate_lock()
        if not self.lock:
            raise MemoryError

    def __dealloc__(self):
        discard(&self.log.ready)
        discard(&self.replicas.ready)
        if self.lock:
            PyThread_free_lock(self.lock)

    @property
    def to_log(self):
        return outlet(self, &self.log)

    @property
    def to_replicas(self):
        return outlet(self, &self.replicas)

    def stop(self):
        atomic_write(&self.is_stopping, True)
        self.reader.wake()
        if self.thread:
            self.thread.join()

    def _run(self):
        with nogil:
            while not atomic_read(&self.is_stopping):
                self.reader.sleep(self.log.ready.end < MOST_READY)
                PyThread_acquire_lock(self.lock, WAIT_LOCK)
                if self.log.ready.end < MOST_READY:
                    self.convert()
                PyThread_release_lock(self.lock)
        self.reader.stop()

    cdef void hold(self) noexcept:
        """Take the lock, with all that has been committed made ready."""
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
            self.convert()

    cdef void convert(self) noexcept nogil:
        cdef Buffer* backlog = &self.reader.backlog
        if self.reader.is_active and not self.reader.is_lost:
            self.reader.pull()
        if self.reader.is_lost or not self.reader.is_active:
            return
        cdef size_t whole = size_of(backlog) - (self.reader.pulled - self.reader.whole)
        if whole:
            drop_if_untaken(&self.log)
            drop_if_untaken(&self.replicas)
        if is_collecting(&self.log) or is_collecting(&self.replicas):
            self.write_all(contents(backlog).data, whole)
        consume(backlog, whole)
        if backlog.capacity > LARGEST_IDLE_BUFFER and not size_of(backlog):
            discard(backlog)
        self.mark = self.reader.whole + self.reader.breaks

    cdef void write_all(self, const char* journal, size_t length) noexcept nogil:
        cdef Buffer* ready = &self.log.ready if is_collecting(&self.log) else &self.replicas.ready
        cdef size_t start = ready.end, offset = 0
        cdef Time lead = wall_lead(&self.reader.store.mapping.clock)
        cdef Record record
        while offset < length:
            memcpy(&record, journal + offset, sizeof(record))
            offset += sizeof(record)
            self.write(ready, &record, journal + offset, lead)
            offset += <size_t>record.key_length + record.value_length
        if ready == &self.log.ready and is_collecting(&self.replicas) and length:
            append(&self.replicas.ready, ready.data + start, ready.end - start)
            self.replicas.ready.failed |= ready.failed

    cdef inline void write(
        self, Buffer* ready, const Record* record, const char* body, Time lead
    ) noexcept nogil:
        cdef Fields fields = Fields(
            operation=PUT,
            database=record.database,
            kind=0,
            flags=0,
            rank=0,
            client_flags=0,
            deadline=NEVER if record.deadline == NEVER else shifted(record.deadline, lead),
            key=bytes_at(NULL, record.key_length),
            value=bytes_at(NULL, record.value_length),
        )
        if record.flags & HAS_VALUE:
            fields.kind, fields.client_flags = record.kind, record.client_flags
            fields.flags = IS_COMPRESSED if record.flags & WAS_COMPRESSED else 0
        elif record.cause >= BY_FLUSHDB:
            fields.operation = FLUSH_ALL if record.cause == BY_FLUSHALL else FLUSH_DATABASE
        elif record.cause >= BY_DEL:
            fields.operation, fields.deadline = DELETE, NEVER
        elif record.cause >= BY_EXPIRE:
            fields.operation = RETIME
        else:  # its writer had not yet seen that values are wanted
            self.reader.is_lost = True
        cdef char* target = open_record(ready, &fields)
        if target:
            memcpy(target, body, fields.key.length + fields.value.length)


cdef class Outlet:
    """For one thread at a time."""

    cdef Pump pump
    cdef Basin* basin
    cdef Buffer taken

    def __dealloc__(self):
        discard(&self.taken)

    def start(self):
        """Follow the changes from now on, and drop any that were not taken."""
        cdef Pump pump = self.pump
        pump.hold()
        try:
            if pump.reader.is_lost or not pump.reader.is_active:
                pump.log.is_lost = pump.replicas.is_lost = True
                pump.reader.start()
                pump.mark = pump.reader.whole + pump.reader.breaks
            discard(&self.basin.ready)
            self.basin.is_open, self.basin.is_lost = True, False
            if not pump.thread:
                pump.thread = threading.Thread(target=pump._run, name="pump")
                pump.thread.start()
        finally:
            PyThread_release_lock(pump.lock)

    def close(self):
        self.pump.hold()
        try:
            discard(&self.basin.ready)
            self.basin.is_open = False
            if not (self.pump.log.is_open or self.pump.replicas.is_open):
                self.pump.reader.stop()
        finally:
            PyThread_release_lock(self.pump.lock)

    def take(self):
        """The records so far and the mark of their end. The records are None if some are lost."""
        cdef bint is_lost
        cdef uint64_t mark
        self.taken.end = 0
        with nogil:  # a writer that has the GIL may be waiting for the pump
            PyThread_acquire_lock(self.pump.lock, WAIT_LOCK)
            self.pump.convert()
            is_lost = self.basin.is_lost or self.pump.reader.is_lost or self.basin.ready.failed
            if not is_lost:
                self.taken, self.basin.ready = self.basin.ready, self.taken
            mark = self.pump.mark
            PyThread_release_lock(self.pump.lock)
        try:
            return None if is_lost else contents(&self.taken).data[:self.taken.end], mark
        except MemoryError:
            self.pump.hold()
            self.basin.is_lost = True
            PyThread_release_lock(self.pump.lock)
            return None, mark
        finally:
            if self.taken.capacity > LARGEST_IDLE_BUFFER:
                discard(&self.taken)


cdef Outlet outlet(Pump pump, Basin* basin):
    cdef Outlet made = Outlet.__new__(Outlet)
    made.pump, made.basin = pump, basin
    return made
