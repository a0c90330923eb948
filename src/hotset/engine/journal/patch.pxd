"""A patch: what an append, or a write into a value, changed.

The new value is the first `head` bytes of the old one, then `data`, and then its last `tail` bytes.
A value's version is the digest of its bytes when they are not compressed. So it takes no room in an
entry, and is the same in every copy. persistence/patches.pyx says how patches are applied.

The journal and files spell a patch alike: both versions, `head` and `tail` as little-endian
numbers, and then `data`.
"""

from libc.stdint cimport uint32_t, uint64_t

from hotset.engine.base.buffer cimport Bytes, bytes_at, read8
from hotset.engine.base.machine cimport little_endian


cdef struct Patch:
    uint64_t old_version
    uint64_t new_version
    uint32_t head
    uint32_t tail
    Bytes data

cdef struct PackedPatch:  # all but the data
    uint64_t old_version
    uint64_t new_version
    uint64_t head_and_tail


cdef inline PackedPatch pack_patch(const Patch* patch) noexcept nogil:
    return PackedPatch(
        little_endian(patch.old_version),
        little_endian(patch.new_version),
        little_endian(patch.head | (<uint64_t>patch.tail << 32)),
    )


cdef inline Patch read_patch(Bytes spelled) noexcept nogil:
    """It is at least as long as a PackedPatch. The result points into it."""
    cdef uint64_t head_and_tail = little_endian(read8(spelled.data + 16))
    return Patch(
        little_endian(read8(spelled.data)),
        little_endian(read8(spelled.data + 8)),
        <uint32_t>head_and_tail,
        head_and_tail >> 32,
        bytes_at(spelled.data + sizeof(PackedPatch), spelled.length - sizeof(PackedPatch)),
    )


cdef inline size_t patched_length(const Patch* patch) noexcept nogil:
    return patch.head + patch.data.length + patch.tail
