"""Bit scans, prefetches and atomics. The atomics take a pointer to any integer type."""

from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef extern from "hotset/engine/base/machine.h" nogil:
    unsigned lowest_bit(uint64_t nonzero)
    unsigned highest_bit(uint64_t nonzero)
    void prefetch(const void* address)
    bint add_overflows(int64_t a, int64_t b, int64_t* total)
    uint64_t folded_product(uint64_t a, uint64_t b)
    unsigned equal_bytes(const void* sixteen, uint8_t byte)  # one bit for each match
    uint64_t little_endian(uint64_t number)
    void spin_pause()

    uint64_t atomic_read(const void* address)
    void atomic_write(void* address, uint64_t value)
    void atomic_or(void* address, uint64_t bits)
    void atomic_and(void* address, uint64_t bits)
    bint atomic_swap_if(void* address, uint64_t expected, uint64_t value)
    uint64_t unlocked_read(const void* address)  # whole, but perhaps out of date
    void unlocked_write(void* address, uint64_t value)
    uint64_t atomic_add(void* address, uint64_t amount)  # gives what was there
    void acquire_fence()  # later reads stay after earlier ones
    void release_fence()  # later writes stay after earlier ones


cdef inline uint64_t bit(unsigned position) noexcept nogil:
    return <uint64_t>1 << position


cdef inline uint64_t with_bit(uint64_t bits, unsigned position, bint is_set) noexcept nogil:
    """Sets or clears one bit without a branch. `is_set` is the result of a comparison."""
    return (bits & ~bit(position)) | (<uint64_t>is_set << position)


cdef inline unsigned pop_lowest_bit(uint64_t* bits) noexcept nogil:
    cdef unsigned position = lowest_bit(bits[0])
    bits[0] &= bits[0] - 1
    return position


cdef inline unsigned count_bits(uint64_t bits) noexcept nogil:
    cdef unsigned count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count
