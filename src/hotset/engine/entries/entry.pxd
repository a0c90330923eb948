"""An entry: one block that holds a header, optional fields, and a body of key then value.

A body too long for the block spills into a chain of chunks: whole pages, then at most one
half, quarter and eighth of a page. Every chunk is full and the block keeps the remainder,
so no length of value wastes much.

A deadline is kept as a date of 37 bits if it can be: in the store's first four years, and in an
entry that does not spill. Otherwise the entry has a whole Timer.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from hotset.engine.base.buffer cimport Bytes, starts_with
from hotset.engine.base.hashing cimport Seed, hash_bytes
from hotset.engine.base.lists cimport NO_HANDLE, Arena, Handle, Links, address_of
from hotset.engine.base.machine cimport bit
from hotset.engine.base.wheel cimport NEVER, Time, Timer
from hotset.engine.memory.heap cimport (
    LARGEST_ENTRY, SMALLEST_CHUNK, WHOLE_PAGE, Demand, SizeClasses,
)
from hotset.engine.memory.pool cimport PAGE_SIZE


cdef enum:
    # Flags. Each optional field has one, and follows the header in this order.
    TIMED = 1  # has a Timer, which may say NEVER
    SPILLED = 2  # has a Spill
    PACKED = 4  # the value is an integer's low bytes instead of its digits
    COMPRESSED = 8
    FLAGGED = 16  # has the 32 bits that a memcached client keeps beside a value
    VERSIONED = 32  # has a 64-bit version, which any change of the value drops
    DATED = 64  # has the low 32 bits of a date, which its page's alarm watches

    DATABASES = 16
    LONGEST_PLAIN_KEY = 255
    LENGTH_BITS = 11

cdef extern from *:
    const Time NO_DATE "((1LL << 37) - 1)"  # stands for NEVER, and is past all other dates

cdef extern from "hotset/engine/entries/fields.h":
    const uint8_t FIELD_SIZES[256]  # by flags

cdef struct Entry:
    Links order  # with `mark`, the policy's Node
    uint8_t mark
    uint8_t flags
    uint8_t kind_and_database
    uint8_t key_length  # unless SPILLED
    uint16_t date_and_length  # the date's high bits, and how much of the body is in this block
    uint16_t generation  # of its database; an entry of an earlier one has been flushed

cdef packed struct Spill:
    uint64_t hashed  # kept, because the key may not be in one piece
    uint32_t key_length
    uint32_t body_length
    Handle first_chunk

cdef struct Chunk:
    Handle previous  # a chunk, or the entry
    Handle next

cdef struct Shape:  # where an entry's bytes will go
    uint8_t flags
    uint8_t size_class
    size_t held_length
    Demand demand

cdef struct Piece:  # a position in a body, and the bytes that follow it without a gap
    char* data
    size_t length
    size_t beyond  # bytes in later pieces
    Handle next_chunk


cdef inline Entry* entry_at(const Arena* arena, Handle handle) noexcept nogil:
    return <Entry*>address_of(arena, handle)


cdef inline Chunk* chunk_at(const Arena* arena, Handle handle) noexcept nogil:
    return <Chunk*>address_of(arena, handle)


cdef inline size_t body_offset(uint8_t flags) noexcept nogil:
    return sizeof(Entry) + FIELD_SIZES[flags]


cdef inline size_t held_length(const Entry* entry) noexcept nogil:
    return entry.date_and_length % bit(LENGTH_BITS)


cdef inline char* body_of(const Entry* entry) noexcept nogil:
    return <char*>entry + body_offset(entry.flags)


cdef inline char* field_of(const Entry* entry, uint8_t flag) noexcept nogil:
    return <char*>entry + body_offset(entry.flags & (flag - 1))


cdef inline Spill* spill_of(const Entry* entry) noexcept nogil:
    return <Spill*>field_of(entry, SPILLED)


cdef inline uint32_t client_flags_of(const Entry* entry) noexcept nogil:
    cdef uint32_t client_flags = 0
    if entry.flags & FLAGGED:
        memcpy(&client_flags, field_of(entry, FLAGGED), sizeof(client_flags))
    return client_flags


cdef inline uint64_t version_of(const Entry* entry) noexcept nogil:
    cdef uint64_t version = 0
    if entry.flags & VERSIONED:
        memcpy(&version, field_of(entry, VERSIONED), sizeof(version))
    return version


cdef inline Time deadline_of(const Entry* entry) noexcept nogil:
    if not entry.flags & DATED:
        return (<Timer*>(entry + 1)).deadline if entry.flags & TIMED else NEVER
    cdef Time date = (<uint32_t*>field_of(entry, DATED))[0]
    date |= <Time>(entry.date_and_length >> LENGTH_BITS) << 32
    return NEVER if date == NO_DATE else date


cdef inline bint can_hold_deadline(const Entry* entry, Time deadline) noexcept nogil:
    if entry.flags & DATED:
        return deadline < NO_DATE or deadline == NEVER
    return entry.flags & TIMED


cdef inline void set_date(Entry* entry, Time deadline) noexcept nogil:
    cdef Time date = min(deadline, NO_DATE)
    (<uint32_t*>field_of(entry, DATED))[0] = <uint32_t>date
    entry.date_and_length = ((date >> 32) << LENGTH_BITS) | held_length(entry)


cdef inline unsigned database_of(const Entry* entry) noexcept nogil:
    return entry.kind_and_database % DATABASES


cdef inline unsigned kind_of(const Entry* entry) noexcept nogil:
    return entry.kind_and_database // DATABASES


cdef inline size_t key_length(const Entry* entry) noexcept nogil:
    return spill_of(entry).key_length if entry.flags & SPILLED else entry.key_length


cdef inline size_t body_length(const Entry* entry) noexcept nogil:
    return spill_of(entry).body_length if entry.flags & SPILLED else held_length(entry)


cdef inline unsigned entry_class(const SizeClasses* classes, const Entry* entry) noexcept nogil:
    return classes.for_entry[body_offset(entry.flags) + held_length(entry)]


cdef inline size_t footprint(const SizeClasses* classes, const Entry* entry) noexcept nogil:
    """The bytes of its block, and of its body in chunks."""
    return classes.block_size[entry_class(classes, entry)] + body_length(entry) - held_length(entry)


cdef inline uint64_t hash_of(const Seed* seed, const Entry* entry) noexcept nogil:
    if entry.flags & SPILLED:
        return spill_of(entry).hashed
    return hash_bytes(seed, Bytes(body_of(entry), entry.key_length))


cdef inline size_t chunk_capacity(unsigned size_class) noexcept nogil:
    return (PAGE_SIZE >> size_class) - sizeof(Chunk)


cdef inline unsigned chunk_class(size_t remaining) noexcept nogil:
    """The class of the next chunk in a chain that has `remaining` bytes to go."""
    cdef unsigned size_class = WHOLE_PAGE
    while chunk_capacity(size_class) > remaining:
        size_class += 1
    return size_class


cdef inline size_t whole_pages(const Entry* entry) noexcept nogil:
    return (body_length(entry) - held_length(entry)) // chunk_capacity(WHOLE_PAGE)


cdef inline Shape plan_entry(
    const SizeClasses* classes, size_t key_size, size_t value_size, uint8_t flags
) noexcept nogil:
    cdef Shape shape
    cdef size_t kept = min(key_size, <size_t>LONGEST_PLAIN_KEY), rest
    cdef unsigned size_class
    shape.flags = flags
    shape.held_length = key_size + value_size
    shape.demand = Demand(0, 0)
    if key_size > kept or body_offset(shape.flags) + shape.held_length > LARGEST_ENTRY:
        # Always with a Timer, so that a deadline can be added without copying the body.
        shape.flags = (flags & ~DATED) | TIMED | SPILLED
        shape.demand.pages = (shape.held_length - kept) // chunk_capacity(WHOLE_PAGE)
        rest = (shape.held_length - kept) % chunk_capacity(WHOLE_PAGE)
        for size_class in range(WHOLE_PAGE + 1, SMALLEST_CHUNK + 1):
            if rest >= chunk_capacity(size_class):
                rest -= chunk_capacity(size_class)
                shape.demand.blocks |= bit(size_class)
        shape.held_length = kept + rest
    shape.size_class = classes.for_entry[body_offset(shape.flags) + shape.held_length]
    shape.demand.blocks |= bit(shape.size_class)
    return shape


# Reading and writing a body piece by piece

cdef inline Piece first_piece(const Entry* entry) noexcept nogil:
    return Piece(
        body_of(entry),
        held_length(entry),
        body_length(entry) - held_length(entry),
        spill_of(entry).first_chunk if entry.flags & SPILLED else <Handle>NO_HANDLE,
    )


cdef inline size_t step(
    const Arena* arena, Piece* piece, size_t wanted, char** data
) noexcept nogil:
    """Pass up to `wanted` bytes that lie together. Return how many, and where in `data`."""
    cdef Chunk* chunk
    if not piece.length:
        chunk = chunk_at(arena, piece.next_chunk)
        piece.data = <char*>(chunk + 1)
        piece.length = chunk_capacity(chunk_class(piece.beyond))
        piece.beyond -= piece.length
        piece.next_chunk = chunk.next
    cdef size_t passed = min(wanted, piece.length)
    data[0] = piece.data
    piece.data += passed
    piece.length -= passed
    return passed


cdef inline void read_body(
    const Arena* arena, const Entry* entry, size_t offset, size_t length, char* target
) noexcept nogil:
    if offset + length <= held_length(entry):
        memcpy(target, body_of(entry) + offset, length)
        return
    cdef Piece piece = first_piece(entry)
    cdef char* data = NULL
    cdef size_t passed
    while offset:
        offset -= step(arena, &piece, offset, &data)
    while length:
        passed = step(arena, &piece, length, &data)
        memcpy(target, data, passed)
        target += passed
        length -= passed


cdef inline void write_body(const Arena* arena, Piece* piece, Bytes source) noexcept nogil:
    cdef char* data = NULL
    cdef size_t passed
    while source.length:
        passed = step(arena, piece, source.length, &data)
        memcpy(data, source.data, passed)
        source.data += passed
        source.length -= passed


cdef inline bint has_key(const Arena* arena, const Entry* entry, Bytes key) noexcept nogil:
    if key_length(entry) != key.length:
        return False
    if key.length <= held_length(entry):
        return starts_with(body_of(entry), key)
    cdef Piece piece = first_piece(entry)
    cdef char* data = NULL
    cdef size_t passed
    while key.length:
        passed = step(arena, &piece, key.length, &data)
        if memcmp(data, key.data, passed):
            return False
        key.data += passed
        key.length -= passed
    return True
