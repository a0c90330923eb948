"""The journal drain: turns the journal into records for the log and for replicas.

The log must miss no change, so its reader holds the journal's writers back. But a writer may hold
the GIL while it waits for room in the ring, and the log's own thread may be in an fsync. So the
ring is emptied by a thread of its own, which never takes the GIL; if it did, it could wait for the
very writer that is waiting for it.

That thread converts whole transactions into the records of files, and adds them to a queue for
each consumer. It pauses when the log's queue is at its limit, which in turn slows writers to the
disk's pace. It never pauses for replicas.

A consumer gets every change in order, or is told that some were lost: because the journal had a
break, or because its queue overflowed. It must then start again from a snapshot.
"""

import threading

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Buffer, append, bytes_at, consume, contents, discard, size_of
from hotset.engine.base.clock cimport shifted, wall_lead
from hotset.engine.base.machine cimport atomic_read, atomic_write
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.journal.operations cimport PUT, changes_only_deadline
from hotset.engine.journal.reader cimport Reader
from hotset.engine.journal.writer cimport (
    HAS_VALUE, IS_COMPRESSED as WAS_COMPRESSED, Record, operation_of,
)
from hotset.engine.store.store cimport Store
from hotset.persistence.records cimport IS_COMPRESSED, Fields, write_record


cdef enum:
    MOST_READY = 64 * 1024 * 1024  # for the log, before writers are held back
    MOST_UNTAKEN = 1024 * 1024 * 1024  # before records are dropped
    LARGEST_IDLE_BUFFER = 8 * 1024 * 1024

cdef struct RecordQueue:
    Buffer ready  # whole transactions
    bint is_open
    bint is_lost


cdef inline bint is_collecting(const RecordQueue* queue) noexcept nogil:
    return queue.is_open and not queue.is_lost


cdef inline void drop_if_untaken(RecordQueue* queue) noexcept nogil:
    if queue.ready.failed or queue.ready.end > MOST_UNTAKEN:
        queue.is_lost = True
        discard(&queue.ready)


cdef class JournalDrain:
    """A store can have only one reader that holds writers back, so its two users share it."""

    cdef Reader reader
    cdef PyThread_type_lock lock
    cdef RecordQueue log, replicas
    cdef uint64_t mark  # of the end of what is ready; see reply_barrier.pxd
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
        return consumer(self, &self.log)

    @property
    def to_replicas(self):
        return consumer(self, &self.replicas)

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
                self.convert_unless_full()
                PyThread_release_lock(self.lock)
        self.reader.stop()

    cdef void hold(self) noexcept:
        """Take the lock, with all that has been committed made ready."""
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
            self.convert()

    cdef void convert_unless_full(self) noexcept nogil:
        if self.log.ready.end < MOST_READY:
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
        cdef Time lead = wall_lead(&self.reader.store.view.clock)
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
            operation=operation_of(record),
            database=record.database,
            kind=0,
            flags=0,
            rank=0,
            client_flags=0,
            deadline=NEVER,
            key=bytes_at(body, record.key_length),
            value=bytes_at(body + record.key_length, record.value_length),
        )
        if fields.operation == PUT:
            fields.kind, fields.client_flags = record.kind, record.client_flags
            fields.flags = IS_COMPRESSED if record.flags & WAS_COMPRESSED else 0
            if not record.flags & HAS_VALUE:  # its writer had not yet seen that values are wanted
                self.reader.is_lost = True
        if fields.operation == PUT or changes_only_deadline(fields.operation):
            fields.deadline = NEVER if record.deadline == NEVER else shifted(record.deadline, lead)
        write_record(ready, &fields)


cdef class Consumer:
    """Takes records from one of the drain's queues. Only one thread at a time may use it."""

    cdef JournalDrain drain
    cdef RecordQueue* queue
    cdef Buffer taken

    def __dealloc__(self):
        discard(&self.taken)

    def start(self):
        """Follow the changes from now on, and drop any that were not taken."""
        cdef JournalDrain drain = self.drain
        drain.hold()
        try:
            if drain.reader.is_lost or not drain.reader.is_active:
                drain.log.is_lost = drain.replicas.is_lost = True
                drain.reader.start()
                drain.mark = drain.reader.whole + drain.reader.breaks
            discard(&self.queue.ready)
            self.queue.is_open, self.queue.is_lost = True, False
            if not drain.thread:
                drain.thread = threading.Thread(target=drain._run, name="journal drain")
                drain.thread.start()
        finally:
            PyThread_release_lock(drain.lock)

    def close(self):
        self.drain.hold()
        try:
            discard(&self.queue.ready)
            self.queue.is_open = False
            if not (self.drain.log.is_open or self.drain.replicas.is_open):
                self.drain.reader.stop()
        finally:
            PyThread_release_lock(self.drain.lock)

    def untaken_bytes(self):
        cdef size_t size
        with nogil:
            PyThread_acquire_lock(self.drain.lock, WAIT_LOCK)
            self.drain.convert_unless_full()
            size = self.queue.ready.end
            PyThread_release_lock(self.drain.lock)
        return size

    def take(self):
        """The records so far and the mark of their end. The records are None if some are lost."""
        cdef bint is_lost
        cdef uint64_t mark
        self.taken.end = 0
        with nogil:  # a writer that has the GIL may be waiting for the drain
            PyThread_acquire_lock(self.drain.lock, WAIT_LOCK)
            self.drain.convert()
            is_lost = self.queue.is_lost or self.drain.reader.is_lost or self.queue.ready.failed
            if not is_lost:
                self.taken, self.queue.ready = self.queue.ready, self.taken
            mark = self.drain.mark
            PyThread_release_lock(self.drain.lock)
        try:
            return None if is_lost else contents(&self.taken).data[:self.taken.end], mark
        except MemoryError:
            self.drain.hold()
            self.queue.is_lost = True
            PyThread_release_lock(self.drain.lock)
            return None, mark
        finally:
            if self.taken.capacity > LARGEST_IDLE_BUFFER:
                discard(&self.taken)


cdef Consumer consumer(JournalDrain drain, RecordQueue* queue):
    cdef Consumer made = Consumer.__new__(Consumer)
    made.drain, made.queue = drain, queue
    return made
