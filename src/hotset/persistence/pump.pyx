"""Turns the journal into the log's records, on a thread that never needs the GIL.

A writer may hold the GIL while it waits for room in the journal, and the log's own thread may
be in an fsync. So this one keeps the ring moving, up to a limit on what it holds.
"""

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from hotset.engine.buffer cimport Buffer, bytes_at, consume, contents, discard, size_of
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
    MOST_READY = 64 * 1024 * 1024
    LARGEST_IDLE_BUFFER = 8 * 1024 * 1024


cdef class Pump:
    cdef Reader reader
    cdef PyThread_type_lock lock
    cdef Buffer ready  # whole transactions
    cdef uint64_t mark  # of their end; see gate.pxd
    cdef bint is_stopping

    def __cinit__(self, Store store not None):
        self.reader = Reader(store, values=True, holds_back=True)
        self.lock = PyThread_allocate_lock()
        if not self.lock:
            raise MemoryError

    def __dealloc__(self):
        discard(&self.ready)
        if self.lock:
            PyThread_free_lock(self.lock)

    def start(self):
        """Follow the changes from now on, and drop any that were not taken."""
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
        try:
            self.reader.start()
            self.mark = self.reader.whole + self.reader.breaks
            discard(&self.ready)
        finally:
            PyThread_release_lock(self.lock)

    def stop(self):
        atomic_write(&self.is_stopping, True)
        self.reader.wake()

    def run(self):
        with nogil:
            while not atomic_read(&self.is_stopping):
                self.reader.sleep(self.ready.end < MOST_READY)
                PyThread_acquire_lock(self.lock, WAIT_LOCK)
                if self.ready.end < MOST_READY:
                    self.convert()
                PyThread_release_lock(self.lock)
        self.reader.stop()

    def take(self):
        """The records so far and the mark of their end. The records are None if some are lost."""
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
            self.convert()
        try:
            if self.reader.is_lost or self.ready.failed:
                return None, self.mark
            records = contents(&self.ready).data[:self.ready.end]
            self.ready.end = 0
            if self.ready.capacity > LARGEST_IDLE_BUFFER:
                discard(&self.ready)
            return records, self.mark
        finally:
            PyThread_release_lock(self.lock)

    cdef void convert(self) noexcept nogil:
        cdef Buffer* backlog = &self.reader.backlog
        if not self.reader.is_active or self.reader.is_lost:
            return
        self.reader.pull()
        if self.reader.is_lost:
            return
        cdef size_t whole = size_of(backlog) - (self.reader.pulled - self.reader.whole), offset = 0
        cdef Time lead = wall_lead(&self.reader.store.mapping.clock)
        cdef Record record
        while offset < whole:
            memcpy(&record, contents(backlog).data + offset, sizeof(record))
            offset += sizeof(record)
            self.write(&record, contents(backlog).data + offset, lead)
            offset += <size_t>record.key_length + record.value_length
        consume(backlog, whole)
        if backlog.capacity > LARGEST_IDLE_BUFFER and not size_of(backlog):
            discard(backlog)
        self.mark = self.reader.whole + self.reader.breaks

    cdef inline void write(self, const Record* record, const char* body, Time lead) noexcept nogil:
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
        cdef char* target = open_record(&self.ready, &fields)
        if target:
            memcpy(target, body, fields.key.length + fields.value.length)
