"""Records as files hold them: little-endian, whatever the machine and the store's layout."""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Buffer, Bytes, bytes_at, extend


cdef enum:  # flags
    HAS_DEADLINE = 1
    HAS_CLIENT_FLAGS = 2
    IS_COMPRESSED = 4
    KEY_IS_BYTES = 8  # only a Cache tells b"a" from "a"
    KEY_IS_PICKLED = 16
    KNOWN_FLAGS = 31

cdef enum:
    FIXED_SIZE = 12
    LAST_KIND = 4
    PICKLE_KIND = 4
    RANKS = 256

cdef struct Fields:
    uint8_t operation  # see engine/journal/operations.pxd
    uint8_t database
    uint8_t kind
    uint8_t flags
    uint8_t rank  # the hottest entries have the highest
    uint32_t client_flags
    int64_t deadline  # in Unix milliseconds; INT64_MAX for none
    Bytes key
    Bytes value


cdef inline char* put_number(char* target, uint64_t number, size_t size) noexcept nogil:
    cdef size_t i
    for i in range(size):
        target[i] = <char>(number >> (8 * i))
    return target + size


cdef inline uint64_t number_at(const char* source, size_t size) noexcept nogil:
    cdef uint64_t number = 0
    cdef size_t i
    for i in range(size):
        number |= <uint64_t>(<uint8_t>source[i]) << (8 * i)
    return number


cdef inline size_t head_size(unsigned flags) noexcept nogil:
    return FIXED_SIZE + (8 if flags & HAS_DEADLINE else 0) + (4 if flags & HAS_CLIENT_FLAGS else 0)


cdef inline char* open_record(Buffer* target, const Fields* fields) noexcept nogil:
    """Write all but the key and the value, and return where they go, or NULL."""
    cdef unsigned flags = (
        (fields.flags & ~(HAS_DEADLINE | HAS_CLIENT_FLAGS))
        | (HAS_DEADLINE if fields.deadline != INT64_MAX else 0)
        | (HAS_CLIENT_FLAGS if fields.client_flags else 0)
    )
    cdef char* data = extend(target, head_size(flags) + fields.key.length + fields.value.length)
    if not data:
        return NULL
    data[0], data[1] = fields.operation, (fields.kind << 4) | fields.database
    data[2], data[3] = flags, fields.rank
    data = put_number(put_number(data + 4, fields.key.length, 4), fields.value.length, 4)
    if flags & HAS_DEADLINE:
        data = put_number(data, fields.deadline, 8)
    return put_number(data, fields.client_flags, 4) if flags & HAS_CLIENT_FLAGS else data


cdef inline void write_record(Buffer* target, const Fields* fields) noexcept nogil:
    cdef char* body = open_record(target, fields)
    if body:
        memcpy(body, fields.key.data, fields.key.length)
        memcpy(body + fields.key.length, fields.value.data, fields.value.length)


cdef inline size_t record_size(const char* data) noexcept nogil:
    return head_size(data[2]) + number_at(data + 4, 4) + number_at(data + 8, 4)


cdef inline void read_record(const char* data, Fields* fields) noexcept nogil:
    """Read a record that this process wrote, or that `RecordCounts.add` has checked."""
    cdef size_t size = head_size(data[2])
    fields.operation, fields.flags, fields.rank = data[0], data[2], data[3]
    fields.database, fields.kind = data[1] & 15, <uint8_t>data[1] >> 4
    fields.deadline = number_at(data + FIXED_SIZE, 8) if data[2] & HAS_DEADLINE else INT64_MAX
    fields.client_flags = number_at(data + size - 4, 4) if data[2] & HAS_CLIENT_FLAGS else 0
    fields.key = bytes_at(data + size, number_at(data + 4, 4))
    fields.value = bytes_at(data + size + fields.key.length, number_at(data + 8, 4))


cdef class RecordCounts:
    cdef readonly size_t records
    cdef readonly size_t pickles
    cdef readonly size_t pickled_keys
    cdef readonly size_t retimes  # with postponements
    cdef readonly size_t postponements
    cdef readonly size_t patches
    cdef size_t by_rank[RANKS]
