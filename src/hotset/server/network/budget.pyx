"""The buffer budget: keeps the memory of all clients' requests and replies within `max-buffers`.

Each connection has an account, which is charged for its buffers after each turn. While the budget
has room, nobody is checked. Once it is spent, connections are rationed. One that would hold more
than a small allowance then waits in a queue, and meanwhile its request is not read, or not run.
Small requests never wait, whoever has the memory.

Waiting alone would deadlock, since the budget may be full of half-received requests. So the first
in the queue is given the overdraft: it is not rationed until it is back within its allowance.
What it holds meanwhile does not count against the others, so one large pipeline cannot shut them
out. Every holder of memory thus either waits for the overdraft, or waits for its own client and is
closed if that stalls. Three rules keep the wait short:

- A holder with an endless pipeline would never be back within its allowance, so after a second and
  a whole request it hands the overdraft on to those who wait.
- While anybody waits, a holder whose client moves no byte for a tenth of `request-timeout` is
  closed.
- The queue may hold any number of clients that will stall in their turn, and a holder may trickle.
  So a request that still waits one `request-timeout` after it first did is refused.

Large replies with the same bytes are kept once. So any number of clients can read one large value
without waiting for each other.

A reply is charged only once it is made. So the total may pass the limit by one reply for each
thread, and by what the overdraft's holder has.

Whoever frees memory, or leaves the queue, must call `wake_next`, or the others would wait for ever.
"""

import threading
from collections import OrderedDict

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock,
)
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp, memset

from hotset.engine.base.buffer cimport contents, size_of
from hotset.engine.base.clock cimport coarse_monotonic_ms
from hotset.engine.base.machine cimport atomic_add, atomic_read, atomic_write, unlocked_write


cdef enum:
    OVERDRAFT_MS = 1000
    STALLS_PER_TIMEOUT = 10  # so that several rounds of stalled holders end before a wait does

SMALL = ALLOWANCE


cdef inline bint is_same(const Buffer* one, const Buffer* other) noexcept nogil:
    return size_of(one) == size_of(other) and not memcmp(
        contents(one).data, contents(other).data, size_of(one)
    )


cdef class Budget:
    """Any thread may call it."""

    def __cinit__(self, size_t limit):
        self.limit, self.lock, self.waiters = limit, threading.Lock(), OrderedDict()
        self.replies_lock = PyThread_allocate_lock()
        if not self.replies_lock:
            raise MemoryError

    def __dealloc__(self):
        if self.replies_lock:
            PyThread_free_lock(self.replies_lock)

    @property
    def used_bytes(self):
        return atomic_read(&self.used)

    @property
    def waiting(self):
        return len(self.waiters)

    def set_limit(self, size_t limit):
        atomic_write(&self.limit, limit)
        self.wake_next()

    def take_peak(self):
        """About the most that was used since this was last asked."""
        peak = max(atomic_read(&self.peak), atomic_read(&self.used))
        atomic_write(&self.peak, atomic_read(&self.used))
        return peak

    cdef void add(self, size_t size) noexcept nogil:
        cdef size_t used = atomic_add(&self.used, size) + size
        if used > unlocked_read(&self.peak):
            unlocked_write(&self.peak, used)

    cdef void subtract(self, size_t size) noexcept nogil:
        atomic_add(&self.used, -size)
        self.wake_next()

    cdef void wake_next(self) noexcept nogil:
        """Give the first waiter a turn, if there is room or the overdraft is free.

        It stays first until it has settled without wanting more, and then wakes the next.
        """
        if atomic_read(&self.has_waiters):
            with gil:
                self._wake_first()

    def _wake_first(self):
        cdef Account first
        with self.lock:
            first = next(iter(self.waiters), None)
            if first is None or self.waiters[first]:
                return
            if not room_in(self):
                if self.is_overdraft_taken:
                    return
                first.has_run, first.overdraft_until = False, coarse_monotonic_ms() + OVERDRAFT_MS
                self.is_overdraft_taken = first.has_overdraft = True
            self.waiters[first] = True  # its turn is on the way
            first.on_turn()

    cdef SharedReply* share(self, Buffer* output, bint* is_new) noexcept nogil:
        """Return a reply with the output's bytes, or NULL. A new one has taken its memory."""
        PyThread_acquire_lock(self.replies_lock, WAIT_LOCK)
        cdef SharedReply* reply = self.replies
        while reply and not is_same(&reply.text, output):
            reply = reply.next
        is_new[0] = reply == NULL
        if reply:
            reply.readers += 1
            output.start = output.end = 0
        elif reply := <SharedReply*>malloc(sizeof(SharedReply)):
            reply[0] = SharedReply(output[0], 1, self.replies)
            self.replies = reply
            self.add(output.capacity)
            memset(output, 0, sizeof(Buffer))
        PyThread_release_lock(self.replies_lock)
        return reply

    cdef Buffer unshare(self, SharedReply* reply) noexcept nogil:
        """The last reader is given the reply's memory, and the others an empty buffer."""
        cdef SharedReply** link = &self.replies
        cdef Buffer memory = Buffer(NULL, 0, 0, 0, False)
        PyThread_acquire_lock(self.replies_lock, WAIT_LOCK)
        reply.readers -= 1
        if not reply.readers:
            while link[0] != reply:
                link = &link[0].next
            link[0] = reply.next
            memory.data, memory.capacity = reply.text.data, reply.text.capacity
            free(reply)
        PyThread_release_lock(self.replies_lock)
        if memory.data:
            self.subtract(memory.capacity)
        return memory


cdef class Account:
    """One connection's, for its own thread.

    After it has said that it wants more, any thread may call `on_turn`, which must only arrange
    for the connection to try again. The connection then settles, whether or not it got further.
    """

    def __cinit__(self, Budget budget not None):
        self.budget = budget

    @property
    def is_rationed(self):
        return not (room_in(self.budget) or self.has_overdraft)

    def has_waited_too_long(self, Time request_timeout):
        """Whether its request is to be refused. Any thread may ask."""
        cdef Time since = self.waiting_since
        return self.is_waiting and since > 0 and coarse_monotonic_ms() - since > request_timeout

    def is_in_the_way(self, Time silent_ms, Time request_timeout):
        """Whether it is to be closed, if it holds memory and its client is silent for so long."""
        if self.is_waiting or not atomic_read(&self.budget.has_waiters):
            return False
        silent_ms = min(silent_ms, coarse_monotonic_ms() - self.resumed_at)
        return silent_ms * STALLS_PER_TIMEOUT > request_timeout

    def update(self, size_t size, bint wants_more, size_t requests):
        """Say what the connection holds, whether it waits for more, and its requests so far."""
        self.note_requests(requests)
        self.settle(size, 0, wants_more)

    def close(self):
        self.settle(0, 0, False)
        self.on_turn = None

    cdef void charge(self, size_t size) noexcept nogil:
        cdef size_t before = self.charged
        self.charged, self.is_involved = size, True
        if size > before:
            self.budget.add(size - before)
        elif size < before:
            self.budget.subtract(before - size)

    cdef void note_requests(self, size_t requests) noexcept nogil:
        if requests != self.requests:
            self.requests, self.has_run, self.waiting_since = requests, True, 0

    cdef void settle(self, size_t size, size_t shared, bint wants_more) noexcept nogil:
        """`shared` is the size of a shared reply that it has added, which is charged already."""
        cdef bint has_overdraft = atomic_read(&self.has_overdraft)
        if has_overdraft and self.is_to_make_way():
            self.make_way()
            has_overdraft = False
        size = size if size >= ALLOWANCE else 0
        if has_overdraft and self.budget.overdrawn != size + shared:
            atomic_write(&self.budget.overdrawn, size + shared)
            self.budget.wake_next()
        self.charge(size)
        if wants_more or self.is_waiting or (has_overdraft and not (size or shared)):
            self.requeue(wants_more)
        self.is_involved = size or wants_more or atomic_read(&self.has_overdraft)

    cdef bint is_to_make_way(self) noexcept nogil:
        if not (self.has_run and atomic_read(&self.budget.has_waiters)):
            return False
        return coarse_monotonic_ms() > self.overdraft_until

    cdef void make_way(self) noexcept with gil:
        cdef Budget budget = self.budget
        with budget.lock:
            budget.waiters.pop(self, None)  # so that it queues at the back
            atomic_write(&budget.overdrawn, 0)
            budget.is_overdraft_taken = self.has_overdraft = False
        budget.wake_next()

    cdef void requeue(self, bint wants_more) noexcept with gil:
        cdef Budget budget = self.budget
        with budget.lock:
            if wants_more:
                budget.waiters[self] = False  # which keeps its place, if it has one
                self.waiting_since = self.waiting_since or coarse_monotonic_ms()
            else:
                budget.waiters.pop(self, None)
                self.resumed_at = coarse_monotonic_ms()
            if self.has_overdraft and not (wants_more or budget.overdrawn):
                budget.is_overdraft_taken = self.has_overdraft = False
            self.is_waiting = wants_more
            atomic_write(&budget.has_waiters, len(budget.waiters) > 0)
            if wants_more and self.has_overdraft:  # which came just after it last looked
                budget.waiters[self] = True
                self.on_turn()
        budget.wake_next()
