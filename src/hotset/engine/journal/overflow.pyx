"""The overflow: keeps the records that this process would overwrite before its reader has them.

One transaction can write more than the ring holds, as when a large value evicts many small ones.
Its writer cannot wait for a reader in its own process, which may need the GIL or be the very same
thread. So each time that a writer comes to a new quarter of the ring, it looks how far behind that
reader is. If that is a quarter or more, it copies the unread bytes to a buffer in the process,
where the reader finds them. The reader is then never more than three quarters behind, which leaves
some room for other processes too.

The writer holds the journal's lock, so the bytes that it copies are not changing. It may copy its
own uncommitted records, since if it dies, so does the reader. The overflow's lock is held only
while bytes are copied, and its holder waits for nothing else.

If other processes have already overrun the reader, or memory runs out, nothing is saved, and the
reader finds out as usual that it has lost track.
"""

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
    PyThread_type_lock,
)

from hotset.engine.base.buffer cimport append, contents, discard, size_of
from hotset.engine.base.machine cimport atomic_read, atomic_write


cdef enum:
    MOST_SAVED = 1024 * 1024 * 1024

cdef struct Overflow:
    void* reader  # NULL while there is none
    size_t state  # the address of its journal's, which writers read without the lock
    uint64_t position  # up to which the ring has been pulled or saved
    Buffer saved  # it ends at that position

cdef Overflow overflow
cdef PyThread_type_lock lock = PyThread_allocate_lock()
if not lock:
    raise MemoryError


cdef void open_overflow(void* reader, const JournalState* state, uint64_t position) noexcept nogil:
    """Save what this reader has not pulled, from a position on. Any earlier reader loses it."""
    PyThread_acquire_lock(lock, WAIT_LOCK)
    discard(&overflow.saved)
    overflow.reader, overflow.position = reader, position
    atomic_write(&overflow.state, <size_t>state)
    PyThread_release_lock(lock)


cdef void close_overflow(void* reader) noexcept nogil:
    if overflow.reader == reader:
        open_overflow(NULL, NULL, 0)


cdef bint begin_pull(void* reader, Buffer* backlog, uint64_t* pulled) noexcept nogil:
    """If the reader has the overflow, give it what was saved. `end_pull` must then follow."""
    PyThread_acquire_lock(lock, WAIT_LOCK)
    if overflow.reader != reader:
        PyThread_release_lock(lock)
        return False
    if size_of(backlog):
        append(backlog, contents(&overflow.saved).data, size_of(&overflow.saved))
    elif overflow.saved.data:
        backlog[0], overflow.saved = overflow.saved, backlog[0]
    backlog.failed |= overflow.saved.failed
    discard(&overflow.saved)
    pulled[0] = overflow.position
    return True


cdef void end_pull(uint64_t pulled) noexcept nogil:
    overflow.position = pulled
    PyThread_release_lock(lock)


cdef bint has_own_reader(const Journal* journal) noexcept nogil:
    return atomic_read(&overflow.state) == <size_t>journal.state


cdef void save_unread(const Journal* journal) noexcept nogil:
    """For the holder of the journal's lock, before it writes into the ring's next quarter."""
    if not has_own_reader(journal):
        return
    PyThread_acquire_lock(lock, WAIT_LOCK)
    cdef uint64_t unread = journal.state.written - overflow.position
    cdef size_t offset = overflow.position & (journal.length - 1)
    cdef size_t first = min(unread, journal.length - offset)
    if (
        overflow.state == <size_t>journal.state
        and journal.length // 4 <= unread <= journal.length
        and journal.state.reached - overflow.position <= journal.length
        and size_of(&overflow.saved) < MOST_SAVED
    ):
        append(&overflow.saved, journal.ring + offset, first)
        append(&overflow.saved, journal.ring, unread - first)
        overflow.position += unread
    PyThread_release_lock(lock)
