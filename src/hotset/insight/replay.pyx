# cython: boundscheck=False, wraparound=False
"""Replays a trace through a Model, or through Belady's offline optimum.

A step is a key's number, times four, plus its operation. A read that misses fills the key.
Both replays can stop after any step and go on later.
"""

from array import array

from libc.stdint cimport INT64_MAX, UINT32_MAX, int64_t, uint32_t, uint64_t

from hotset.engine.base.wheel cimport NEVER
from hotset.insight.model cimport Access, Model


cdef enum:  # as in hotset.insight.trace.Operation
    READ
    WRITE
    DELETE
    OPERATIONS = 4


cdef inline uint32_t hash_of(uint32_t key) noexcept:
    """Each step can be undone, so no two keys share a hash."""
    key *= 0x9E37_79B1U
    key = (key ^ key >> 16) * 0x85EB_CA77U
    return key ^ key >> 15


cdef class Replay:
    cdef const uint32_t[::1] steps
    cdef const int64_t[::1] sizes  # by step; None if the trace has none
    cdef size_t position
    cdef readonly uint64_t hits

    def advance(self, size_t count):
        """Take up to `count` steps, and return how many were taken."""
        cdef uint32_t step
        cdef size_t start = self.position, end = min(start + count, <size_t>self.steps.shape[0])
        while self.position < end:
            step = self.steps[self.position]
            size = 1 if self.sizes is None else self.sizes[self.position]
            self.take(step // OPERATIONS, step % OPERATIONS, size)
            self.position += 1
        return end - start

    cdef int take(self, uint32_t key, unsigned operation, int64_t size) except -1:
        raise NotImplementedError


cdef class PolicyReplay(Replay):
    cdef Model model

    def __cinit__(self, steps, sizes, policy, capacity):
        """The capacity is in bytes if there are sizes, and else in entries."""
        self.steps, self.sizes = steps, sizes
        self.model = Model(policy, None, capacity)

    cdef int take(self, uint32_t key, unsigned operation, int64_t size) except -1:
        cdef Access access = Access(hash_of(key), size, 0, NEVER)
        if operation == WRITE:
            self.model.write(&access)
        elif operation == DELETE:
            self.model.delete(&access)
        elif self.model.read(&access, True):
            self.hits += 1
        else:
            self.model.fill(&access, True)
        return 0


def next_reads(const uint32_t[::1] steps, size_t key_count):
    """For each step, the key's next step if that is a read, and else the largest number."""
    result = array("I", bytes(4 * steps.shape[0]))
    cdef uint32_t[::1] following = result, latest = array("I", [UINT32_MAX]) * key_count
    cdef size_t position
    for position in reversed(range(steps.shape[0])):
        following[position] = latest[steps[position] // OPERATIONS]
        latest[steps[position] // OPERATIONS] = (
            position if steps[position] % OPERATIONS == READ else UINT32_MAX
        )
    return result


cdef class OptimalReplay(Replay):
    """Gives up whichever key is read again last, even the newest.

    An entry is known by the step that will read it. With unequal sizes this is only a good
    choice: the best one is NP-hard.
    """

    cdef const uint32_t[::1] following
    cdef int64_t[::1] held  # by key: one more than its size, or zero
    cdef uint32_t[::1] heap  # of the steps that entries wait for, the last on top, and of past ones
    cdef size_t heap_length
    cdef int64_t capacity, room

    def __cinit__(self, steps, sizes, following, size_t key_count, capacity):
        self.steps, self.sizes, self.following = steps, sizes, following
        self.held = array("q", bytes(8 * key_count))
        self.heap = array("I", bytes(4 * len(steps)))
        self.capacity = self.room = min(capacity, INT64_MAX)

    cdef int take(self, uint32_t key, unsigned operation, int64_t size) except -1:
        self.hits += operation == READ and self.held[key] != 0
        self.release(key)
        cdef bint is_wanted = operation != DELETE and self.following[self.position] != UINT32_MAX
        if is_wanted and size <= self.capacity:
            self.held[key] = size + 1
            self.room -= size
            self.push(self.following[self.position])
        while self.room < 0:
            self.release(self.steps[self.pop()] // OPERATIONS)
        return 0

    cdef inline void release(self, uint32_t key) noexcept:
        self.room += max(self.held[key] - 1, 0)
        self.held[key] = 0

    cdef void push(self, uint32_t step) noexcept:
        cdef size_t place = self.heap_length
        self.heap_length += 1
        while place and self.heap[(place - 1) // 2] < step:
            self.heap[place] = self.heap[(place - 1) // 2]
            place = (place - 1) // 2
        self.heap[place] = step

    cdef uint32_t pop(self) noexcept:
        self.heap_length -= 1
        cdef uint32_t top = self.heap[0], last = self.heap[self.heap_length]
        cdef size_t place = 0, child = 1
        while child < self.heap_length:
            child += child + 1 < self.heap_length and self.heap[child + 1] > self.heap[child]
            if self.heap[child] <= last:
                break
            self.heap[place] = self.heap[child]
            place, child = child, 2 * child + 1
        self.heap[place] = last
        return top
