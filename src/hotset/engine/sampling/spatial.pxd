"""Spatial sampling, as in SHARDS: either all of a key's uses are in a sample or none is.

A key is in every sample whose threshold is above its sampling hash, so lowering a threshold only
drops keys.
"""

from libc.stdint cimport uint32_t, uint64_t


cdef extern from *:
    const uint64_t ALL_KEYS "(1ULL << 32)"  # as a threshold

cdef enum Action:  # part of the layout
    HIT
    MISS
    WRITE
    DELETE
    FLUSH


cdef inline uint32_t sampling_hash(uint32_t hashed) noexcept nogil:
    """Mixed again, since the hashes within a sample must still spread over an index."""
    return (hashed ^ (hashed >> 15)) * 0x85EB_CA77U
