"""Picks among records. They must be this process's own, or have passed `RecordCounts.add`."""

from libc.stdint cimport uint8_t

from hotset.engine.base.buffer cimport Buffer, append, contents, discard
from hotset.engine.hash_slots cimport SlotSet, has_slot, slot_of
from hotset.engine.journal.operations cimport DELETE, PATCH, POSTPONE, PUT, is_flush
from hotset.engine.journal.patch cimport Patch, patched_length, read_patch
from hotset.persistence.records cimport PICKLE_KIND, Fields, read_record, record_size, write_record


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
    """Flushes are left out, since they would reach the keys of other slots too."""
    cdef Buffer kept = Buffer(NULL, 0, 0, 0, False)
    cdef size_t start, end = 0
    cdef Fields fields
    while end < len(records):
        start, end = end, read_next(records, end, &fields)
        if not is_flush(fields.operation) and has_slot(slots, slot_of(fields.key)):
            append(&kept, <const char*>records + start, end - start)
    return taken(&kept)


def without_pickles(bytes records not None):
    """A key that would have been given a pickle is deleted."""
    cdef Buffer kept = Buffer(NULL, 0, 0, 0, False)
    cdef size_t start, end = 0
    cdef Fields fields
    while end < len(records):
        start, end = end, read_next(records, end, &fields)
        if fields.operation != PUT or fields.kind != PICKLE_KIND:
            append(&kept, <const char*>records + start, end - start)
            continue
        fields.operation, fields.kind, fields.flags = DELETE, 0, 0
        fields.value.length = 0
        write_record(&kept, &fields)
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


def keys_changed_in_part(bytes records not None, bytes among=None):
    """The database and the key of each patch and postponement.

    `among` is a bitmap with a bit for each record, of those to look at.
    """
    cdef list keys = []
    cdef size_t end = 0, number = 0
    cdef Fields fields
    while end < len(records) and (among is None or number // 8 < len(among)):
        end = read_next(records, end, &fields)
        if among is None or <uint8_t>among[number // 8] & (1 << (number % 8)):
            if fields.operation in (POSTPONE, PATCH):
                keys.append((fields.database, fields.key.data[:fields.key.length]))
        number += 1
    return keys


def patched_lengths(bytes records not None):
    """By database and key, the length of the value that each key's last patch gives."""
    cdef dict lengths = {}
    cdef size_t end = 0
    cdef Fields fields
    cdef Patch patch
    while end < len(records):
        end = read_next(records, end, &fields)
        if fields.operation == PATCH:
            patch = read_patch(fields.value)
            lengths[fields.database, fields.key.data[:fields.key.length]] = patched_length(&patch)
    return lengths
