"""SipHash-2-4 with a result of 128 bits, by Aumasson and Bernstein.

Whoever lacks its key cannot find two inputs with one result, and a short input takes a tenth of
the time that BLAKE2 would.
"""

from libc.stdint cimport uint8_t, uint64_t


cdef struct SipState:
    uint64_t v0, v1, v2, v3


cdef inline uint64_t rotated(uint64_t word, unsigned bits) noexcept nogil:
    return (word << bits) | (word >> (64 - bits))


cdef inline uint64_t little_endian(const uint8_t* data, size_t length) noexcept nogil:
    cdef uint64_t word = 0
    cdef size_t i
    if length == 8:  # written out, so that compilers see one load
        return (
            <uint64_t>data[0] | (<uint64_t>data[1] << 8) | (<uint64_t>data[2] << 16)
            | (<uint64_t>data[3] << 24) | (<uint64_t>data[4] << 32) | (<uint64_t>data[5] << 40)
            | (<uint64_t>data[6] << 48) | (<uint64_t>data[7] << 56)
        )
    for i in range(length):
        word |= <uint64_t>data[i] << (8 * i)
    return word


cdef inline void sip_round(SipState* s) noexcept nogil:
    s.v0 += s.v1
    s.v2 += s.v3
    s.v1 = rotated(s.v1, 13) ^ s.v0
    s.v3 = rotated(s.v3, 16) ^ s.v2
    s.v0 = rotated(s.v0, 32) + s.v3
    s.v2 += s.v1
    s.v1 = rotated(s.v1, 17) ^ s.v2
    s.v3 = rotated(s.v3, 21) ^ s.v0
    s.v2 = rotated(s.v2, 32)


cdef inline void absorb(SipState* s, uint64_t word) noexcept nogil:
    s.v3 ^= word
    sip_round(s)
    sip_round(s)
    s.v0 ^= word


cdef inline uint64_t squeeze(SipState* s) noexcept nogil:
    for _ in range(4):
        sip_round(s)
    return s.v0 ^ s.v1 ^ s.v2 ^ s.v3


cdef inline void siphash(
    const uint8_t* key, const uint8_t* data, size_t length, uint64_t* result
) noexcept nogil:
    """The key has 16 bytes, and the result two words."""
    cdef uint64_t low = little_endian(key, 8), high = little_endian(key + 8, 8)
    cdef SipState s = SipState(
        low ^ 0x736F6D6570736575ULL,
        high ^ 0x646F72616E646F6DULL ^ 0xEE,
        low ^ 0x6C7967656E657261ULL,
        high ^ 0x7465646279746573ULL,
    )
    cdef size_t words = length // 8, i
    for i in range(words):
        absorb(&s, little_endian(data + 8 * i, 8))
    absorb(&s, little_endian(data + 8 * words, length % 8) | (<uint64_t>length << 56))
    s.v2 ^= 0xEE
    result[0] = squeeze(&s)
    s.v1 ^= 0xDD
    result[1] = squeeze(&s)
