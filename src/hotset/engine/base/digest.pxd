"""XXH64 with a seed of zero: a fast digest of a value, which is the same on every machine.

Files hold its results. It has no secret, so it must never place keys in a table.
"""

from libc.stdint cimport uint8_t, uint64_t

from hotset.engine.base.buffer cimport Bytes, read8
from hotset.engine.base.machine cimport little_endian


cdef extern from *:
    const uint64_t PRIME_1 "0x9E3779B185EBCA87ULL"
    const uint64_t PRIME_2 "0xC2B2AE3D27D4EB4FULL"
    const uint64_t PRIME_3 "0x165667B19E3779F9ULL"
    const uint64_t PRIME_4 "0x85EBCA77C2B2AE63ULL"
    const uint64_t PRIME_5 "0x27D4EB2F165667C5ULL"

cdef enum:
    STRIPE = 32  # bytes: a word for each of four accumulators


cdef inline uint64_t rotated(uint64_t word, unsigned bits) noexcept nogil:
    return (word << bits) | (word >> (64 - bits))


cdef inline uint64_t word_at(const char* data) noexcept nogil:
    return little_endian(read8(data))


cdef inline uint64_t half_word_at(const char* data) noexcept nogil:
    cdef const uint8_t* part = <const uint8_t*>data
    return part[0] | (part[1] << 8) | (part[2] << 16) | (<uint64_t>part[3] << 24)


cdef inline uint64_t absorbed(uint64_t state, uint64_t word) noexcept nogil:
    return rotated(state + word * PRIME_2, 31) * PRIME_1


cdef inline uint64_t merged(uint64_t state, uint64_t accumulator) noexcept nogil:
    return (state ^ absorbed(0, accumulator)) * PRIME_1 + PRIME_4


cdef inline uint64_t state_after_stripes(const char* data, const char* end) noexcept nogil:
    cdef uint64_t a = PRIME_1 + PRIME_2, b = PRIME_2, c = 0, d = -PRIME_1
    while data < end:
        a, b = absorbed(a, word_at(data)), absorbed(b, word_at(data + 8))
        c, d = absorbed(c, word_at(data + 16)), absorbed(d, word_at(data + 24))
        data += STRIPE
    cdef uint64_t state = rotated(a, 1) + rotated(b, 7) + rotated(c, 12) + rotated(d, 18)
    return merged(merged(merged(merged(state, a), b), c), d)


cdef inline uint64_t digest_of(Bytes value) noexcept nogil:
    cdef const char* end = value.data + value.length
    cdef const char* rest = end - value.length % STRIPE
    cdef uint64_t state = state_after_stripes(value.data, rest) if rest > value.data else PRIME_5
    state += value.length
    while end - rest >= 8:
        state = rotated(state ^ absorbed(0, word_at(rest)), 27) * PRIME_1 + PRIME_4
        rest += 8
    if end - rest >= 4:
        state = rotated(state ^ (half_word_at(rest) * PRIME_1), 23) * PRIME_2 + PRIME_3
        rest += 4
    while rest < end:
        state = rotated(state ^ (<uint8_t>rest[0] * PRIME_5), 11) * PRIME_1
        rest += 1
    state = (state ^ (state >> 33)) * PRIME_2
    state = (state ^ (state >> 29)) * PRIME_3
    return state ^ (state >> 32)
