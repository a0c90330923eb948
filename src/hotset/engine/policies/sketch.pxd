"""A sketch of keys that have left a cache: twelve bits of each one's hash, and a small count.

Each word is a queue of four records, so the sketch ages by forgetting its oldest. Any content
is valid, and at worst gives one key the count of another.
"""

from libc.stdint cimport uint32_t, uint64_t


cdef enum:
    RECORD_BITS = 16
    COUNT_BITS = 4
    HIGHEST_COUNT = 15

cdef struct Sketch:
    uint64_t* words
    uint32_t length


cdef inline uint64_t* word_for(Sketch sketch, uint32_t hashed) noexcept nogil:
    return &sketch.words[(<uint64_t>hashed * sketch.length) >> 32]


cdef inline void remember(Sketch sketch, uint32_t hashed, unsigned count) noexcept nogil:
    cdef uint64_t* word = word_for(sketch, hashed)
    word[0] = (word[0] << RECORD_BITS) | ((hashed << COUNT_BITS) & 0xFFFF) | count


cdef inline unsigned recall(Sketch sketch, uint32_t hashed) noexcept nogil:
    """Take a key's count out of the sketch. It is zero if the key is unknown."""
    cdef uint64_t* word = word_for(sketch, hashed)
    cdef uint64_t each = 0x0001_0001_0001_0001ULL  # repeats a number in all four records
    cdef uint64_t differences = ((word[0] >> COUNT_BITS) ^ (hashed % 4096 * each)) & (0xFFF * each)
    if not (differences - each) & (0x8000 * each):  # no record's subtraction borrowed
        return 0
    cdef unsigned shift = 0
    while (differences >> shift) & 0xFFF:
        shift += RECORD_BITS
    cdef unsigned count = (word[0] >> shift) & HIGHEST_COUNT
    cdef uint64_t newer = (<uint64_t>1 << shift) - 1
    word[0] = (word[0] & newer) | ((word[0] >> RECORD_BITS) & ~newer)
    return count
