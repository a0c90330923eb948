"""Finds the logs' last record of each key, so that their outcome is known without replaying them.

A store that others are using must never show a value that a later record replaces or removes. So
the logs are read twice. The first pass fills this index. In the second, the snapshot and then the
logs are read in order, and a put is applied only if nothing after it replaces, deletes or flushes
its key. It gets the deadline of the last retime that follows it, and the restorer first applies the
patches that follow it, which have an index of their own.

The index holds only addresses in the mapped files, which takes 12 bytes for each record of the
logs. The second pass must see every record once and in order, since it counts the flushes off.
"""

from libc.stdlib cimport free

from hotset.engine.base.borrowed cimport bytes_in, pinned
from hotset.engine.base.buffer cimport Bytes
from hotset.engine.journal.operations cimport (
    FLUSH_ALL, FLUSH_DATABASE, PATCH, PUT, changes_only_deadline, is_flush,
)
from hotset.engine.store.layout cimport make_key
from hotset.persistence.record_table cimport create_table, fill, place_for
from hotset.persistence.records cimport read_record, record_size


cdef inline bint count_flush(size_t* flushes, const Fields* fields, int change) noexcept nogil:
    """Return whether the record is a flush."""
    cdef unsigned database
    if fields.operation == FLUSH_DATABASE:
        flushes[fields.database] += change
    for database in range(DATABASES if fields.operation == FLUSH_ALL else 0):
        flushes[database] += change
    return is_flush(fields.operation)


cdef class LogIndex:
    def __cinit__(self, Store store not None, size_t writes, size_t retimes):
        """The logs have so many puts and deletes, and so many retimes. The store hashes keys."""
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
            if count_flush(self.flushes, &fields, 1) or fields.operation == PATCH:
                continue
            hashed = make_key(&self.store.view, fields.database, fields.key).hashed
            place = place_for(&self.deadlines, &fields, hashed, &found)
            if changes_only_deadline(fields.operation) or place[0]:
                fill(&self.deadlines, place, record)
            if not changes_only_deadline(fields.operation):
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
