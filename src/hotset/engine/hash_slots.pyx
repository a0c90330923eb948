"""Finds a key's slot: CRC16 of its {hash tag}, or of all of it."""

from binascii import crc_hqx

from libc.stdint cimport uint16_t
from libc.string cimport memchr

from hotset.engine.base.buffer cimport borrow, bytes_at

SLOTS, SLOTS_PER_GROUP, GROUPS = SLOT_COUNT, GROUP_SIZE, GROUP_COUNT

cdef uint16_t crc_of_byte[256]
crc_of_byte[:] = [crc_hqx(bytes([byte]), 0) for byte in range(256)]


cdef inline Bytes hashed_part(Bytes key) noexcept nogil:
    cdef const char* start = <const char*>memchr(key.data, b"{", key.length)
    if not start:
        return key
    start += 1
    cdef const char* end = <const char*>memchr(start, b"}", key.data + key.length - start)
    return bytes_at(start, end - start) if end and end != start else key


cdef unsigned slot_of(Bytes key) noexcept nogil:
    cdef Bytes part = hashed_part(key)
    cdef uint16_t crc = 0
    cdef size_t i
    for i in range(part.length):
        crc = (crc << 8) ^ crc_of_byte[(crc >> 8) ^ <uint8_t>part.data[i]]
    return crc % SLOT_COUNT


def key_slot(bytes key not None):
    return slot_of(borrow(key))


cdef class SlotSet:
    """Threads without the GIL may read it while it is being changed."""

    def __cinit__(self, groups=()):
        self.update(groups)

    def update(self, groups):
        """Have these groups and no others. One that stays is never missing meanwhile."""
        cdef frozenset wanted = frozenset(groups)
        cdef unsigned group
        for group in range(GROUP_COUNT):
            self.members[group] = group in wanted

    def among(self, keys):
        """Those of the keys whose slots it has."""
        return [key for key in keys if has_slot(self, slot_of(borrow(<bytes?>key)))]
