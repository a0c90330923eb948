"""The keyed hash of a store's keys.

Both factors of every multiplication are masked with a random seed, so a client cannot
choose keys that collide. Named stores depend on these exact results.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Bytes, read8
from hotset.engine.base.machine cimport folded_product


cdef struct Seed:
    uint64_t words[4]


cdef inline uint64_t read4(const char* data) noexcept nogil:
    cdef uint32_t word = 0
    memcpy(&word, data, 4)
    return word


cdef inline uint64_t hash_bytes(const Seed* seed, Bytes text) noexcept nogil:
    cdef const char* data = text.data
    cdef const char* end = data + text.length
    cdef uint64_t state = seed.words[0], first = 0, last = 0
    if text.length > 16:
        while end - data > 16:
            state = folded_product(read8(data) ^ seed.words[1], read8(data + 8) ^ state)
            data += 16
        first, last = read8(end - 16), read8(end - 8)
    elif text.length >= 8:
        first, last = read8(data), read8(end - 8)
    elif text.length >= 4:
        first, last = read4(data), read4(end - 4)
    elif text.length:
        first = (<uint8_t>data[0] << 8) | <uint8_t>data[text.length // 2]
        last = <uint8_t>end[-1]
    state = folded_product(first ^ seed.words[1], last ^ state)
    return folded_product(state ^ seed.words[2], seed.words[3] ^ text.length)


# Each user of a hash reads its own bits: 0-31 pick the bucket, 32-43 the shard and
# 56-63 the tag. Bits 44-55 are free for sampling keys.

cdef inline unsigned shard_number(uint64_t hashed, unsigned shard_count) noexcept nogil:
    return (((hashed >> 32) & 0xFFF) * shard_count) >> 12


cdef inline uint8_t tag_of(uint64_t hashed) noexcept nogil:
    """Never zero, which marks an empty cell of a bucket."""
    return max(<uint8_t>(hashed >> 56), <uint8_t>1)
