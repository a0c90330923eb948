"""Values on their way into and out of entries.

A value that spells an integer is packed into one to eight bytes. Readers get the digits
back, so nothing above this module can tell. A value's raw form is the value itself, unless
it is compressed.
"""

from libc.stdint cimport UINT64_MAX, int8_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Bytes, bytes_at
from hotset.engine.base.digits cimport MAX_DIGITS, parse_integer, write_integer
from hotset.engine.base.lists cimport Arena
from hotset.engine.base.machine cimport highest_bit, little_endian
from hotset.engine.entries.entry cimport (
    COMPRESSED, FLAGGED, PACKED, VERSIONED, Entry, body_length, key_length, read_body,
)
from hotset.engine.journal.causes cimport BY_SET


cdef enum:  # as in hotset.engine.entries.kinds.Kind
    KIND_BYTES = 0
    KIND_TEXT = 1
    KIND_INTEGER = 2

cdef enum:
    LENGTH_PREFIX = 4  # of a compressed value

cdef struct Value:
    const char* data  # NULL if it is in `packed`
    size_t length
    uint8_t kind
    uint8_t is_compressed
    uint8_t cause  # of its being stored
    uint32_t client_flags
    uint64_t version  # or zero
    uint64_t packed  # little-endian


cdef inline Value plain_value(const char* data, size_t length, unsigned kind) noexcept nogil:
    cdef Value value
    value.data, value.length, value.kind, value.cause = data, length, kind, BY_SET
    value.is_compressed, value.client_flags, value.version, value.packed = False, 0, 0, 0
    return value


cdef inline Value integer_value(int64_t number, unsigned kind) noexcept nogil:
    cdef uint64_t magnitude = ~number if number < 0 else number
    cdef Value value = plain_value(NULL, highest_bit((magnitude << 1) | 1) // 8 + 1, kind)
    value.packed = little_endian(number)
    return value


cdef inline Value make_value(Bytes text, unsigned kind) noexcept nogil:
    return raw_value(text, kind, False)


cdef inline Value raw_value(Bytes raw, unsigned kind, bint is_compressed) noexcept nogil:
    cdef int64_t number = 0
    if not is_compressed and parse_integer(raw, &number):
        return integer_value(number, kind)
    cdef Value value = plain_value(raw.data, raw.length, kind)
    value.is_compressed = is_compressed
    return value


cdef inline uint8_t flags_for(const Value* value) noexcept nogil:
    return (
        (COMPRESSED if value.is_compressed else 0 if value.data else PACKED)
        | (FLAGGED if value.client_flags else 0)
        | (VERSIONED if value.version else 0)
    )


cdef inline bint is_compressed(const Entry* entry) noexcept nogil:
    return (entry.flags & COMPRESSED) != 0


cdef inline size_t original_length(const char* compressed) noexcept nogil:
    cdef uint32_t length = 0
    memcpy(&length, compressed, LENGTH_PREFIX)
    return length


cdef inline Bytes stored_form(const Value* value) noexcept nogil:
    return bytes_at(value.data if value.data else <const char*>&value.packed, value.length)


cdef inline size_t stored_length(const Entry* entry) noexcept nogil:
    return body_length(entry) - key_length(entry)


cdef inline int64_t number_in(Bytes packed) noexcept nogil:
    cdef bint is_negative = packed.length > 0 and <int8_t>packed.data[packed.length - 1] < 0
    cdef uint64_t number = UINT64_MAX if is_negative else 0
    cdef size_t i
    for i in reversed(range(packed.length)):
        number = (number << 8) | <uint8_t>packed.data[i]
    return <int64_t>number


cdef inline int64_t unpack(const Arena* arena, const Entry* entry) noexcept nogil:
    """The number in a PACKED entry."""
    cdef char packed[8]
    read_body(arena, entry, key_length(entry), stored_length(entry), packed)
    return number_in(bytes_at(packed, stored_length(entry)))


cdef inline size_t value_length(const Arena* arena, const Entry* entry) noexcept nogil:
    cdef char prefix[LENGTH_PREFIX]
    if not is_compressed(entry):
        return raw_length(arena, entry)
    read_body(arena, entry, key_length(entry), LENGTH_PREFIX, prefix)
    return original_length(prefix)


cdef inline size_t raw_length(const Arena* arena, const Entry* entry) noexcept nogil:
    cdef char digits[MAX_DIGITS]
    if entry.flags & PACKED:
        return write_integer(digits, unpack(arena, entry))
    return stored_length(entry)


cdef inline void read_raw(
    const Arena* arena, const Entry* entry, size_t offset, size_t length, char* target
) noexcept nogil:
    cdef char digits[MAX_DIGITS]
    if entry.flags & PACKED:
        write_integer(digits, unpack(arena, entry))
        memcpy(target, digits + offset, length)
    else:
        read_body(arena, entry, key_length(entry) + offset, length, target)
