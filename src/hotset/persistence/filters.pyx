"""Picks among records. They must be this process's own, or have passed `RecordCounts.add`."""

from libc.string cimport memcpy

from hotset.engine.base.buffer cimport Buffer, append, bytes_at, contents, discard
from hotset.engine.hash_slots cimport SlotSet, has_slot, slot_of
from hotset.persistence.records cimport (
    DELETE, PICKLE_KIND, PUT, Fields, open_record, read_record, record_size,
)


cdef inline size_t read_next(bytes records, size_t offset, Fields* fields) noexcept:
    cdef const char* record = <const char*>records + offset
    read_record(record, fields)
    return offset + record_size(record)


cdef bytes taken(Buffer* kept):
    try:
        if kept.failed:
            raise MemoryError
        return contents(kept).data[:kept.end]
    finally:
        discard(kept)


def in_slots(bytes records not None, SlotSet slots not None):
    cdef Buffer kept = Buffer(NULL, 0, 0, 0, False)
    cdef size_t start, end = 0
    cdef Fields fields
    while end < len(records):
        start, end = end, read_next(records, end, &fields)
        if fields.operation <= DELETE and has_slot(slots, slot_of(fields.key)):
            append(&kept, <const char*>records + start, end - start)
    return taken(&kept)


def without_pickles(bytes records not None):
    """A key that would have been given a pickle is deleted."""
    cdef Buffer kept = Buffer(NULL, 0, 0, 0, False)
    cdef size_t start, end = 0
    cdef Fields fields
    cdef char* key
    while end < len(records):
        start, end = end, read_next(records, end, &fields)
        if fields.operation != PUT or fields.kind != PICKLE_KIND:
            append(&kept, <const char*>records + start, end - start)
            continue
        fields.operation, fields.kind, fields.flags = DELETE, 0, 0
        fields.value = bytes_at(NULL, 0)
        if key := open_record(&kept, &fields):
            memcpy(key, fields.key.data, fields.key.length)
    return taken(&kept)


def stored_keys(bytes records not None):
    cdef list keys = []
    cdef size_t end = 0
    cdef Fields fields
    while end < len(records):
        end = read_next(records, end, &fields)
        if fields.operation == PUT:
            keys.append(fields.key.data[:fields.key.length])
    return keys
