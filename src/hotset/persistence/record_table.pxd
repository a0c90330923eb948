"""A table of records' addresses by key, with linear probing. Its size is fixed at the start."""

from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc

from hotset.engine.base.buffer cimport starts_with
from hotset.persistence.records cimport Fields, read_record


cdef struct RecordTable:
    const char** places  # which its owner frees
    size_t length
    size_t room  # for more keys


cdef inline int create_table(RecordTable* table, size_t keys) except -1:
    table.length, table.room = keys + keys // 2 + 1, keys
    table.places = <const char**>calloc(table.length, sizeof(char*))
    if not table.places:
        raise MemoryError
    return 0


cdef inline const char** place_for(
    const RecordTable* table, const Fields* wanted, uint64_t hashed, Fields* found
) noexcept nogil:
    """The place of the key's record, which it reads, or else the empty place where that goes."""
    cdef size_t position = hashed % table.length
    while table.places[position]:
        read_record(table.places[position], found)
        if found.database == wanted.database and found.key.length == wanted.key.length:
            if starts_with(found.key.data, wanted.key):
                break
        position = (position + 1) % table.length
    return &table.places[position]


cdef inline int fill(RecordTable* table, const char** place, const char* record) except -1:
    if not place[0]:
        if not table.room:
            raise ValueError("the counts are not of these records")
        table.room -= 1
    place[0] = record
    return 0
