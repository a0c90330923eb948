"""Checks records, and converts them for Python. The format is in records.pxd."""

from hotset.engine.base.borrowed cimport bytes_in, pinned
from hotset.engine.base.buffer cimport borrow, contents, discard
from hotset.engine.journal.operations cimport (
    LAST_OPERATION, PATCH, POSTPONE, PUT, changes_only_deadline,
)
from hotset.engine.journal.patch cimport PackedPatch

from hotset.persistence.entries import Entry, KeyForm


cdef enum:
    LENGTH_PREFIX = 4  # of a compressed value
    MOST_EXPANSION = 32 * 1024  # zstd's densest block is four bytes, which stand for 128 KiB


cdef class RecordCounts:
    """Counts the records of some frames."""

    def add(self, payload, *, bint only_puts=False):
        """Return whether it is all records, of sorts that this version knows."""
        view = pinned(payload)
        cdef Bytes records = bytes_in(view)
        cdef size_t offset = 0, end = records.length
        cdef const char* data
        cdef Fields fields
        while offset < end:
            data = records.data + offset
            if end - offset < FIXED_SIZE or end - offset < record_size(data):
                return False
            read_record(data, &fields)
            if not is_known(&fields) or (only_puts and fields.operation != PUT):
                return False
            self.records += 1
            if fields.kind == PICKLE_KIND:
                self.pickles += 1
            if fields.flags & KEY_IS_PICKLED:
                self.pickled_keys += 1
            if changes_only_deadline(fields.operation):
                self.retimes += 1
            if fields.operation == POSTPONE:
                self.postponements += 1
            elif fields.operation == PATCH:
                self.patches += 1
            self.by_rank[fields.rank] += 1
            offset += record_size(data)
        return True


cdef inline bint is_known(const Fields* fields) noexcept nogil:
    return (
        PUT <= fields.operation <= LAST_OPERATION
        and (fields.operation != PATCH or is_whole_patch(fields))
        and fields.kind <= LAST_KIND
        and fields.flags <= KNOWN_FLAGS
        and (not fields.flags & IS_COMPRESSED or could_expand(fields.value))
    )


cdef inline bint is_whole_patch(const Fields* fields) noexcept nogil:
    return fields.value.length >= sizeof(PackedPatch) and not fields.flags & IS_COMPRESSED


cdef inline bint could_expand(Bytes value) noexcept nogil:
    """Whoever reads a compressed value first reserves the length that it states."""
    return value.length > LENGTH_PREFIX and (
        number_at(value.data, LENGTH_PREFIX) <= <uint64_t>value.length * MOST_EXPANSION
    )


def pack_entry(entry):
    cdef Buffer packed = Buffer(NULL, 0, 0, 0, False)
    cdef Fields fields = Fields(
        operation=PUT,
        database=entry.database,
        kind=entry.kind,
        flags=(entry.key_form * KEY_IS_BYTES) | (IS_COMPRESSED if entry.is_compressed else 0),
        rank=entry.rank,
        client_flags=entry.client_flags,
        deadline=INT64_MAX if entry.deadline is None else min(entry.deadline, INT64_MAX - 1),
        key=borrow(entry.key),
        value=borrow(entry.value),
    )
    if (fields.key.length | fields.value.length) >> 32:
        raise ValueError("a key or a value of 4 GiB or more cannot be saved")
    write_record(&packed, &fields)
    try:
        if packed.failed:
            raise MemoryError
        return contents(&packed).data[:packed.end]
    finally:
        discard(&packed)


def unpack_entries(payload):
    """The entries in one frame of a snapshot. Raises ValueError if its records are damaged."""
    view = pinned(payload)
    cdef Bytes records = bytes_in(view)
    cdef size_t offset = 0
    cdef list entries = []
    cdef Fields fields
    if not RecordCounts().add(payload, only_puts=True):
        raise ValueError("the records are damaged, or are from a newer hotset")
    while offset < records.length:
        read_record(records.data + offset, &fields)
        offset += record_size(records.data + offset)
        entries.append(Entry(
            fields.key.data[:fields.key.length],
            fields.value.data[:fields.value.length],
            fields.kind,
            None if fields.deadline == INT64_MAX else fields.deadline,
            fields.database,
            fields.client_flags,
            fields.rank,
            (fields.flags & IS_COMPRESSED) != 0,
            min(fields.flags // KEY_IS_BYTES, KeyForm.PICKLED),
        ))
    return entries
