"""Replays a trace through a Model, or through Belady's offline optimum.

A step is a key's number, times four, plus its operation. A read that misses fills the key.
Both replays can stop after any step and go on later.
"""

from array import array

from libc.stdint cimport INT64_MAX, UINT32_MAX, int64_t, uint32_t, uint64_t

from hotset.engine.base.borrowed cimport bytes_in, pinned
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
    key = (key ^ (key >> 16)) * 0x85EB_CA77U
    return key ^ (key >> 15)


cdef void* items_of(object numbers, str typecode, size_t count, list views) except? NULL:
    """The items of an array that has `count` of them. They stay in place while `views` lives."""
    if numbers.typecode != typecode or len(numbers) != count:
        raise ValueError(f"an array of {count} items of type {typecode!r} is needed")
    views.append(pinned(numbers))
    return <void*>bytes_in(views[-1]).data


cdef class Replay:
    cdef list views  # of the arrays that the pointers point into
    cdef const uint32_t* steps
    cdef const int64_t* sizes  # by step; NULL if the trace has none
    cdef size_t length
    cdef size_t position
    cdef readonly uint64_t hits

    def __cinit__(self, steps, sizes, *_others):
        self.views, self.length = [], len(steps)
        self.steps = <uint32_t*>items_of(steps, "I", self.length, self.views)
        if sizes is not None:
            self.sizes = <int64_t*>items_of(sizes, "q", self.length, self.views)

    def advance(self, size_t count):
        """Take up to `count` steps, and return how many were taken."""
        cdef uint32_t step
        cdef int64_t size
        cdef size_t start = self.position, end = min(start + count, self.length)
        while self.position < end:
            step = self.steps[self.position]
            size = self.sizes[self.position] if self.sizes else 1
            self.take(step // OPERATIONS, step % OPERATIONS, size)
            self.position += 1
        return end - start

    cdef int take(self, uint32_t key, unsigned operation, int64_t size) except -1:
        raise NotImplementedError


cdef class PolicyReplay(Replay):
    cdef Model model

    def __cinit__(self, steps, sizes, policy, capacity):
        """The capacity is in bytes if there are sizes, and else in entries."""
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


def next_reads(trace_steps, size_t key_count):
    """For each step, the key's next step if that is a read, and else the largest number."""
    cdef size_t length = len(trace_steps), position
    result, by_key, views = array("I", [0]) * length, array("I", [UINT32_MAX]) * key_count, []
    cdef const uint32_t* steps = <uint32_t*>items_of(trace_steps, "I", length, views)
    cdef uint32_t* following = <uint32_t*>items_of(result, "I", length, views)
    cdef uint32_t* latest = <uint32_t*>items_of(by_key, "I", key_count, views)
    for position in reversed(range(length)):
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

    cdef const uint32_t* following
    cdef int64_t* held  # by key: one more than its size, or zero
    cdef uint32_t* heap  # of the steps that entries wait for, the last on top, and of past ones
    cdef size_t heap_length
    cdef int64_t capacity, room

    def __cinit__(self, steps, sizes, following, size_t key_count, capacity):
        self.following = <uint32_t*>items_of(following, "I", self.length, self.views)
        self.held = <int64_t*>items_of(array("q", [0]) * key_count, "q", key_count, self.views)
        self.heap = <uint32_t*>items_of(array("I", [0]) * self.length, "I", self.length, self.views)
        self.capacity = self.room = min(capacity, INT64_MAX)

    cdef int take(self, uint32_t key, unsigned operation, int64_t size) except -1:
        if operation == READ and self.held[key]:
            self.hits += 1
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
        cdef bint has_sibling
        while child < self.heap_length:
            has_sibling = child + 1 < self.heap_length
            child += 1 if has_sibling and self.heap[child + 1] > self.heap[child] else 0
            if self.heap[child] <= last:
                break
            self.heap[place] = self.heap[child]
            place, child = child, 2 * child + 1
        self.heap[place] = last
        return top
