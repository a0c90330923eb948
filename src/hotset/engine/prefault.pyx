"""Takes the first touch of each huge page off the path of requests.

The kernel clears a huge page when it is first written, which takes milliseconds on some
virtual machines. Pages are handed out from the bottom up, so the next ones are known.
"""

from libc.stdint cimport uint8_t
from posix.unistd cimport usleep

from hotset.engine.layout cimport Mapping
from hotset.engine.machine cimport atomic_or, atomic_read, atomic_write, unlocked_read
from hotset.engine.pool cimport PAGE_SIZE
from hotset.engine.store cimport Store


cdef extern from "<sched.h>" nogil:
    enum:
        SCHED_IDLE
    struct sched_param:
        int sched_priority
    int sched_setscheduler(int thread, int policy, const sched_param* parameters)

cdef enum:
    HUGE_PAGE = 2 * 1024 * 1024
    # Together these keep ahead of about 100 MB of new entries a second.
    LEAD = 2 * HUGE_PAGE
    POLL_MICROSECONDS = 40_000


cdef size_t bytes_in_use(const Mapping* store) noexcept nogil:
    cdef size_t free_pages = store.pool_pages
    cdef unsigned number
    for number in range(store.shard_count):
        free_pages -= min(unlocked_read(&store.shards[number].state.heap.page_count), free_pages)
    return store.size - free_pages * PAGE_SIZE


cdef class Prefaulter:
    cdef Store store
    cdef bint stopped

    def __cinit__(self, Store store not None):
        self.store = store

    def stop(self):
        atomic_write(&self.stopped, True)

    def run(self):
        """Run on a thread of its own, until `stop` is called."""
        cdef sched_param priority = sched_param(0)
        with nogil:
            # It runs only when nothing else wants to, so it takes the GIL only to end.
            sched_setscheduler(0, SCHED_IDLE, &priority)
            self.keep_ahead(&self.store.mapping, <uint8_t*>self.store.memory.buf)

    cdef void keep_ahead(self, const Mapping* store, uint8_t* memory) noexcept nogil:
        cdef size_t touched = 0
        while not atomic_read(&self.stopped):
            if touched < store.size and touched < bytes_in_use(store) + LEAD:
                atomic_or(memory + touched, 0)
                touched += HUGE_PAGE
            else:
                usleep(POLL_MICROSECONDS)
