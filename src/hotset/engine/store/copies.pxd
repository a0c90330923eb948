"""Copies values out of the store, for the reads that take a shard's lock.

A value's length is known only under the lock, where no Python object may be made. So a short value
is copied to a scratch buffer, and decoded from there. A long one is copied just once, into a
holder: the bytes or str that the read returns, or that is handed to a parser. That read:

1. takes the lock, and only measures the value;
2. lets go, and makes the holder;
3. takes the lock again, looks the key up afresh, counts the use and copies the value.

The read happens in the third step alone. If the value that it finds there does not suit the holder,
it goes to the scratch buffer like a short one. So a writer can make a read slower, but cannot make
it wrong or have it start again.

It would break if a holder were seen by anyone before it is filled, or if a str were returned
without the check that it holds only ASCII.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_DATA, PyUnicode_New
from libc.stdint cimport uint64_t

from hotset.engine.base.allocator cimport prefault
from hotset.engine.base.buffer cimport Buffer, Bytes, borrow, bytes_at, contents, read8
from hotset.engine.base.wheel cimport Time
from hotset.engine.entries.compression cimport decompressed
from hotset.engine.entries.copying cimport copy_raw
from hotset.engine.entries.entry cimport Entry, deadline_of, kind_of
from hotset.engine.entries.value cimport (
    KIND_TEXT, is_compressed, raw_length, read_raw, stored_length,
)
from hotset.engine.store.layout cimport Key


cdef enum:
    LONGEST_SHORT = 2048  # past this, a second copy costs more than a second turn at the lock
    LAST_ASCII = 127

# Makes an object of a value, with no lock held. `holder` is a bytes object that holds just the
# value, or else None, and then the value's bytes last only for the call.
ctypedef object (*Decoder)(Bytes value, object holder, unsigned kind, object context)

cdef struct Found:  # all that a read copied out of an entry, but its value
    bint present
    unsigned kind
    Time deadline
    bint is_compressed

cdef struct Copy:  # of one value; it starts as all zeros
    Found found
    size_t length  # of its raw form
    bint is_text  # which a str may hold
    char* room  # its holder's memory, or NULL if it is in the scratch buffer
    size_t start  # in the scratch buffer


cdef inline bint is_plain_text(const Entry* entry) noexcept nogil:
    return kind_of(entry) == KIND_TEXT and not is_compressed(entry)


cdef inline bint measure(const Entry* entry, Copy* copy) noexcept nogil:
    """Return whether a value is long, and if so note what holder it needs."""
    if not entry or stored_length(entry) <= LONGEST_SHORT:
        return False
    copy.length, copy.is_text = stored_length(entry), is_plain_text(entry)
    return True


cdef inline object new_holder(Copy* copy, bint may_be_str):
    """For a value that was measured. The caller keeps it until the copy has been decoded."""
    copy.is_text = copy.is_text and may_be_str
    if copy.is_text:
        holder = PyUnicode_New(copy.length, LAST_ASCII)
        copy.room = <char*>PyUnicode_DATA(holder)
    else:
        holder = PyBytes_FromStringAndSize(NULL, copy.length)
        copy.room = PyBytes_AS_STRING(holder)
    prefault(copy.room, copy.length)
    return holder


cdef inline void copy_out(
    const Key* key, const Entry* entry, Copy* copy, Buffer* scratch
) noexcept nogil:
    """`entry` is NULL if the key has none. If memory runs out, the scratch buffer says so."""
    if not entry:
        return
    cdef size_t length = raw_length(&key.shard.heap.arena, entry)
    copy.found = Found(True, kind_of(entry), deadline_of(entry), is_compressed(entry))
    if copy.room and length == copy.length and (is_plain_text(entry) or not copy.is_text):
        read_raw(&key.shard.heap.arena, entry, 0, length, copy.room)
    else:
        copy.room, copy.start, copy.length = NULL, scratch.end, length
        copy_raw(key, entry, scratch)


cdef inline bint is_ascii(Bytes text) noexcept nogil:
    cdef const char* end = text.data + text.length
    cdef const char* at = text.data
    cdef uint64_t bits
    while end - at >= 32:
        bits = read8(at) | read8(at + 8) | read8(at + 16) | read8(at + 24)
        if bits & 0x8080_8080_8080_8080ULL:
            return False
        at += 32
    while at < end and <unsigned char>at[0] <= LAST_ASCII:
        at += 1
    return at == end


cdef inline object decode_compressed(Bytes raw, unsigned kind, Decoder decode, object context):
    cdef bytes value = decompressed(raw)
    return decode(borrow(value), value, kind, context)


cdef inline object decode_copy(
    const Copy* copy, object holder, const Buffer* scratch, Decoder decode, object context
):
    """The value of a key that was present."""
    cdef Bytes raw = bytes_at(copy.room or contents(scratch).data + copy.start, copy.length)
    if copy.found.is_compressed:
        return decode_compressed(raw, copy.found.kind, decode, context)
    if copy.room and not copy.is_text:
        return decode(raw, holder, copy.found.kind, context)
    if copy.room and is_ascii(raw):
        return holder
    return decode(raw, None, copy.found.kind, context)
