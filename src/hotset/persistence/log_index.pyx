"""Finds the logs' last record of each key, so that their outcome is known without replaying them.

A store that others are using must never show a value that a later record replaces or removes. So
the logs are read twice. The first pass fills this index. In the second, the snapshot and then the
logs are read in order, and a put is applied only if nothing after it replaces, deletes or flushes
its key. It gets the deadline of the last retime that follows it.

The index holds only addresses in the mapped files, which takes 12 bytes for each record of the
logs. The second pass must see every record once and in order, since it counts the flushes off.
"""

from libc.stdlib cimport calloc, free

from hotset.engine.base.borrowed cimport bytes_in, pinned
from hotset.engine.base.buffer cimport Bytes, starts_with
from hotset.engine.store.layout cimport make_key
from hotset.persistence.records cimport (
    FLUSH_ALL, FLUSH_DATABASE, PUT, RETIME, read_record, record_size,
)


cdef int create_table(RecordTable* table, size_t keys) except -1:
    table.length, table.room = keys + keys // 2 + 1, keys
    table.places = <const char**>calloc(table.length, sizeof(char*))
    if not table.places:
        raise MemoryError
    return 0


cdef const char** place_for(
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


cdef int fill(RecordTable* table, const char** place, const char* record) except -1:
    if not place[0]:
        if not table.room:
            raise ValueError("the counts are not of these records")
        table.room -= 1
    place[0] = record
    return 0


cdef inline bint count_flush(size_t* flushes, const Fields* fields, int change) noexcept nogil:
    """Return whether the record is a flush."""
    cdef unsigned database
    if fields.operation == FLUSH_DATABASE:
        flushes[fields.database] += change
    for database in range(DATABASES if fields.operation == FLUSH_ALL else 0):
        flushes[database] += change
    return fields.operation in (FLUSH_DATABASE, FLUSH_ALL)


cdef class LogIndex:
    def __cinit__(self, Store store not None, size_t writes, size_t retimes):
        """The logs have so many retimes, and so many other records. The store hashes the keys."""
        self.store, self.files = store, []
        create_table(&self.values, writes)
        create_table(&self.deadlines, retimes)

    def __dealloc__(self):
        free(self.values.places)
        free(self.deadlines.places)

    def add(self, payload):
        """Take in the logs' next records, which must have passed `RecordCounts.add`."""
        view = pinned(payload)
        if not self.files or self.files[-1].obj is not view.obj:  # one view keeps a file mapped
            self.files.append(view)
        cdef Bytes records = bytes_in(view)
        cdef size_t offset = 0
        cdef const char* record
        cdef const char** place
        cdef Fields fields, found
        cdef uint64_t hashed
        while offset < records.length:
            record = records.data + offset
            offset += record_size(record)
            read_record(record, &fields)
            if count_flush(self.flushes, &fields, 1):
                continue
            hashed = make_key(&self.store.view, fields.database, fields.key).hashed
            place = place_for(&self.deadlines, &fields, hashed, &found)
            if fields.operation == RETIME or place[0]:
                fill(&self.deadlines, place, record)
            if fields.operation != RETIME:
                fill(&self.values, place_for(&self.values, &fields, hashed, &found), record)

    cdef bint is_last_value(self, Fields* fields, uint64_t hashed) noexcept nogil:
        """For the second pass. If so, the fields are given the key's last deadline."""
        cdef Fields last
        count_flush(self.flushes, fields, -1)
        if fields.operation != PUT or self.flushes[fields.database]:
            return False
        if place_for(&self.values, fields, hashed, &last)[0] and last.key.data != fields.key.data:
            return False
        if place_for(&self.deadlines, fields, hashed, &last)[0]:
            fields.deadline = last.deadline
        return True
