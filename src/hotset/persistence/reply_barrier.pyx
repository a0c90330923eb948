"""The reply barrier's two sides. How it works is in reply_barrier.pxd."""

from hotset.engine.base.clock cimport NS_PER_MS
from hotset.engine.base.lock cimport sleep_on, wake_sleepers
from hotset.engine.base.machine cimport atomic_read, atomic_swap_if, atomic_write


cdef class ReplyBarrier:
    def __cinit__(self, Store store not None, uint64_t allowance):
        self.store, self.allowance = store, allowance

    # For whoever has a reply

    cpdef uint64_t mark(self) noexcept:
        return self.present_mark()

    def is_open_to(self, uint64_t mark):
        return self.lets_pass(mark)

    def ask(self):
        self.ask_soon()

    cdef uint64_t present_mark(self) noexcept nogil:
        return (
            atomic_read(&self.store.view.journal.state.committed)
            + atomic_read(&self.store.view.journal.state.breaks)
        )

    cdef bint lets_pass(self, uint64_t mark) noexcept nogil:
        return not self.is_closed and mark <= atomic_read(&self.reached) + self.allowance

    cdef void ask_soon(self) noexcept nogil:
        atomic_write(&self.is_asked, True)
        wake_sleepers(&self.is_asleep)

    # For the log's thread

    def wait(self, long milliseconds):
        """Sleep until somebody asks for progress, or for this long."""
        with nogil:
            atomic_write(&self.is_asleep, True)
            if not atomic_read(&self.is_asked):
                sleep_on(&self.is_asleep, milliseconds * NS_PER_MS)
            atomic_write(&self.is_asleep, False)

    def reach(self, uint64_t mark):
        """Return whether anybody has asked. They must then be told, and may ask again."""
        atomic_write(&self.reached, max(mark, self.reached))
        return atomic_swap_if(&self.is_asked, True, False)
