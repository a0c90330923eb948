"""Hints that spare large values their page faults, which cost many times what a copy does.

glibc gives a large block a mapping of its own, and returns the top of its heap to the kernel once
enough of it is free. Either way the next large block starts with no pages. It raises both
thresholds when a mapped block is freed: the first to that block's size, and the second to twice
that. This suits one block at a time, but not a value beside its encoded form, nor a buffer that
was shrunk before it was freed. Those would fault at every call, for ever.
"""

from libc.stdint cimport uintptr_t


cdef extern from "hotset/engine/base/allocator.h" nogil:
    void raise_thresholds(size_t length)
    void populate(uintptr_t start, size_t length)

cdef enum:
    ALIGNMENT = 64 * 1024  # a multiple of any page size
    HIGHEST_THRESHOLD = 32 * 1024 * 1024 - 2 * ALIGNMENT  # a larger block is always mapped
    LOWEST_THRESHOLD = 128 * 1024
    HEADROOM = 4  # text takes up to this many times its length while it is converted


cdef inline void keep_heap_for(size_t length) noexcept nogil:
    """Have glibc keep the memory that encoding or decoding so many bytes takes, for the next time.

    This only frees a block that it never touched, so thresholds that were set by hand stay.
    """
    if length > LOWEST_THRESHOLD // HEADROOM:
        raise_thresholds(min(length * HEADROOM, <size_t>HIGHEST_THRESHOLD))


cdef inline void prefault(char* block, size_t length) noexcept:
    """Give a block that is too large for the heap all its pages at once, huge ones if possible."""
    cdef size_t skipped = -<uintptr_t>block % ALIGNMENT
    if length > HIGHEST_THRESHOLD:
        with nogil:
            populate(<uintptr_t>block + skipped, (length - skipped) // ALIGNMENT * ALIGNMENT)
