"""The journal's reader. It takes no lock, so it cannot hold up a writer by stopping or dying.

It copies the new bytes out of the ring, and only then checks them: no writer may have reached a
whole ring beyond their start, and the count of breaks must be unchanged. If either check fails, it
has lost track. Its user is told so, and must assume that any key has changed. Otherwise its user is
given whole, committed transactions, in order and with none missing.

The throttler, which is the one reader that holds writers back, also copies what is not committed
yet, so that a transaction larger than the ring can pass through. It keeps that part in its backlog
until the commit. So does the reader that has the overflow.

The journal stays on only while readers renew their interest, so one that dies costs nothing for
long. `wait` does that. Only one thread at a time may call the other methods.
"""

from libc.string cimport memcpy

from hotset.engine.base.buffer cimport append, bytes_at, consume, contents, discard, size_of
from hotset.engine.base.clock cimport NS_PER_MS, now
from hotset.engine.base.lock cimport sleep_on, wake_sleepers
from hotset.engine.base.machine cimport acquire_fence, atomic_or, atomic_read, atomic_write, bit
from hotset.engine.base.wheel cimport NEVER
from hotset.engine.entries.compression cimport decompressed
from hotset.engine.journal.operations cimport PATCH
from hotset.engine.journal.overflow cimport begin_pull, close_overflow, end_pull, open_overflow
from hotset.engine.journal.patch cimport Patch, read_patch
from hotset.engine.journal.writer cimport (
    HAS_VALUE, IS_COMPRESSED, IS_NEW, KEYS, VALUES, Record, is_filling, operation_of,
    recover_if_abandoned,
)
from hotset.engine.store.layout cimport JournalState

from hotset.engine.journal.changes import Cause, Change, Patched, Stored


cdef enum:
    INTEREST_MS = 10_000  # lasts through any ordinary stall of a reader
    LONGEST_WAIT_MS = 1000
    THROTTLERS_WAIT_MS = 100
    LARGEST_IDLE_BUFFER = 64 * 1024

cdef tuple CAUSES = tuple(Cause)


cdef class Reader:
    def __cinit__(
        self,
        Store store not None,
        *,
        bint values=False,
        bint holds_back=False,
        bint has_overflow=False,
    ):
        """Writers wait, within bounds, for a reader that holds them back. A store may have one.

        This process's writers never overrun a reader that has the overflow. A process may have one.
        """
        self.has_overflow = has_overflow
        self.store, self.journal = store, &store.view.journal
        self.want, self.holds_back = VALUES if values else KEYS, holds_back

    def __dealloc__(self):
        close_overflow(<void*>self)
        discard(&self.backlog)

    def start(self):
        """Follow the changes from now on."""
        cdef JournalState* state = self.journal.state
        self.store.require_layout(2, "a journal of changes")
        self.renew()
        self.is_lost = False
        self.breaks = atomic_read(&state.breaks)
        self.pulled = self.whole = atomic_read(&state.committed)
        discard(&self.backlog)
        if self.has_overflow:
            open_overflow(<void*>self, state, self.pulled)
        if self.holds_back:
            atomic_write(&state.held_at, self.pulled)
            atomic_write(&state.is_held, True)
        if not self.is_active:
            self.handled, self.is_active = self.whole, True

    def stop(self):
        if self.is_active and self.holds_back:
            atomic_write(&self.journal.state.is_held, False)
        self.is_active = False
        close_overflow(<void*>self)
        discard(&self.backlog)

    def wait(self):
        """Sleep until there is something to read, or for a while."""
        with nogil:
            self.sleep(True)

    def wake(self):
        wake_sleepers(self.sleep_flag())

    def drain(self, handle):
        """Call `handle` with whole transactions' changes, or with None if some were lost."""
        if not self.is_active:
            return
        self.pull()
        try:
            if self.is_lost:
                self.start()
                handle(None)
            elif changes := self.take_changes():
                handle(changes)
        finally:
            atomic_write(&self.handled, self.whole)

    cdef inline uint32_t* sleep_flag(self) noexcept nogil:
        cdef JournalState* state = self.journal.state
        return &state.throttler_sleeps if self.holds_back else &state.has_sleepers

    cdef void sleep(self, bint can_read) noexcept nogil:
        if self.is_active:
            self.renew()
            recover_if_abandoned(self.journal)
        atomic_write(self.sleep_flag(), True)
        if not self.holds_back and not self.is_behind():
            sleep_on(self.sleep_flag(), LONGEST_WAIT_MS * NS_PER_MS)
        elif self.holds_back and not (can_read and is_filling(self.journal) and not self.is_lost):
            sleep_on(self.sleep_flag(), THROTTLERS_WAIT_MS * NS_PER_MS)

    cdef bint is_behind(self) noexcept nogil:
        cdef const JournalState* state = self.journal.state
        return self.is_active and (
            atomic_read(&state.committed) != atomic_read(&self.handled)
            or atomic_read(&state.breaks) != self.breaks
            or self.is_lost
        )

    cdef void renew(self) noexcept nogil:
        cdef JournalState* state = self.journal.state
        atomic_write(&state.wanted_until[self.want], now(&self.store.view.clock) + INTEREST_MS)
        if not atomic_read(&state.wanted) & bit(self.want):
            atomic_or(&state.wanted, bit(self.want))
            self.is_lost = True

    cdef void pull(self) noexcept nogil:
        if self.has_overflow and begin_pull(<void*>self, &self.backlog, &self.pulled):
            self.pull_from_ring()
            end_pull(self.pulled)
        else:
            self.pull_from_ring()

    cdef void pull_from_ring(self) noexcept nogil:
        cdef JournalState* state = self.journal.state
        cdef size_t length = self.journal.length, offset = self.pulled & (length - 1)
        cdef uint64_t committed = atomic_read(&state.committed)
        cdef uint64_t end = atomic_read(&state.written) if self.holds_back else committed
        if self.has_overflow:  # which may have given it part of a transaction
            end = max(end, self.pulled)
        cdef size_t size = min(end - self.pulled, length), first = min(size, length - offset)
        append(&self.backlog, self.journal.ring + offset, first)
        append(&self.backlog, self.journal.ring, size - first)
        acquire_fence()
        if (
            self.backlog.failed
            or end < self.pulled
            or atomic_read(&state.reached) - self.pulled > length
            or atomic_read(&state.breaks) != self.breaks
        ):
            self.is_lost = True
            return
        self.pulled, self.whole = end, committed
        if self.holds_back:
            atomic_write(&state.held_at, end)

    cdef list take_changes(self):
        cdef list changes = []
        cdef uint64_t position = self.pulled - size_of(&self.backlog)
        cdef const char* data
        cdef Record record
        cdef size_t size
        while position < self.whole:
            data = contents(&self.backlog).data
            memcpy(&record, data, min(sizeof(record), size_of(&self.backlog)))
            size = sizeof(record) + record.key_length + record.value_length
            if size > self.whole - position:
                raise AssertionError("a record of the journal overruns its transaction")
            changes.append(as_change(position, &record, data + sizeof(record), self.want == VALUES))
            consume(&self.backlog, size)
            position += size
        if not size_of(&self.backlog) and self.backlog.capacity > LARGEST_IDLE_BUFFER:
            discard(&self.backlog)
        return changes


cdef object as_change(uint64_t position, const Record* record, const char* key, bint with_value):
    cdef const char* raw = key + record.key_length
    cdef Patch patch
    value = None
    if with_value and record.flags & HAS_VALUE:
        data = (
            decompressed(bytes_at(raw, record.value_length))
            if record.flags & IS_COMPRESSED
            else raw[:record.value_length]
        )
        value = Stored(data, record.kind, record.client_flags)
    elif with_value and operation_of(record) == PATCH:
        patch = read_patch(bytes_at(raw, record.value_length))
        value = Patched(patch.head, patch.data.data[:patch.data.length], patch.tail)
    return tuple.__new__(Change, (  # a named tuple's own constructor would be most of the cost
        position,
        CAUSES[record.cause],
        record.database,
        key[:record.key_length],
        (record.flags & IS_NEW) != 0,
        None if record.deadline == NEVER else record.deadline,
        record.author,
        value,
    ))
