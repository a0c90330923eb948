"""Applies patches, which record an append or a write into a large value as just what it changed.

Any other record can be applied twice, or to a copy that lacks its key. A patch cannot, and both
happen: a snapshot may already reflect some of its log, and a smaller store evicts. So a patch names
the version of the value that it starts from, and the version that it gives. A version is the
value's 64-bit digest.

A key's series is its patches since its last put or delete, in all the logs or in one batch from a
primary. Earlier patches do not matter, since nobody sees the store in between. A series is applied
in one step, to a copy of the value:

1. each patch in turn is applied if the value has the version that it starts from, or else skipped;
2. the result is kept only if its digest is the version that the last patch gives.

Step 2 alone means that no wrong value is stored, whatever the copy held, unless two values of the
key share a digest. If it fails, the key is deleted, and a replica asks its primary for it.

It does not fail if the value was any of those that the key went through. Call them v(0) to v(n), so
that patch i leads from v(i-1) to v(i). After patch i the value is some v(j) with j >= i. For if it
equals v(i-1) the patch makes it v(i), and otherwise j was at least i already. So it ends as v(n).

A patch has no deadline, so the key keeps the one that other records give it. One step for the whole
series also means that a million appends to a value are restored with one copy of it. The
copy has room at both ends, and a patch moves its shorter side, so prepends cost as little. No write
changes a value's length in its middle. A series that does so often enough to be slow fails.

It would break if anybody could read a store in the middle of its logs or of a batch.
"""

from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memmove

from hotset.engine.base.borrowed cimport bytes_in, pinned
from hotset.engine.base.buffer cimport (
    Bytes, append, contents, discard, extend, reserve_bytes, size_of,
)
from hotset.engine.base.digest cimport digest_of
from hotset.engine.entries.compression cimport decompress
from hotset.engine.entries.value cimport KIND_BYTES, original_length
from hotset.engine.journal.operations cimport DELETE, PATCH, POSTPONE, PUT
from hotset.engine.journal.patch cimport Patch, patched_length, read_patch
from hotset.engine.shards.transaction cimport DONE, OUT_OF_MEMORY, UNREADABLE
from hotset.engine.store.layout cimport make_key
from hotset.persistence.record_table cimport create_table, fill, place_for
from hotset.persistence.records cimport IS_COMPRESSED, read_record, record_size


cdef enum:
    SHORT_MOVE = 4096  # bytes, which cost about as much to move as a patch does to read
    MOST_MOVES = 16  # of a value's whole length, by the longer moves of one series


cdef class PatchIndex:
    """Each key's series. It holds only addresses, in about 112 bytes for each patch at most."""

    def __cinit__(self, Store store not None, size_t patches, size_t postponements=0):
        """The records have so many patches. The store hashes the keys.

        Given the count of postponements too, a series may end with one, or have no patch at all.
        """
        self.store, self.files, self.spare_links = store, [], patches
        self.has_postponements = postponements != 0
        create_table(&self.table, patches + postponements)
        self.series = <Series*>calloc(self.table.length, sizeof(Series))
        self.links = <Link*>calloc(patches + 1, sizeof(Link))
        if not (self.series and self.links):
            raise MemoryError

    def __dealloc__(self):
        free(self.table.places)
        free(self.series)
        free(self.links)

    def add(self, payload):
        """Take in the next records, which must have passed `RecordCounts.add`."""
        view = pinned(payload)
        if not self.files or self.files[-1].obj is not view.obj:  # one view keeps a file mapped
            self.files.append(view)
        cdef Bytes records = bytes_in(view)
        cdef size_t offset = 0
        cdef const char* record
        cdef Fields fields, found
        cdef Series* series
        cdef uint64_t hashed
        while offset < records.length:
            record = records.data + offset
            offset += record_size(record)
            read_record(record, &fields)
            hashed = make_key(&self.store.view, fields.database, fields.key).hashed
            if fields.operation == PATCH:
                series = self.end_series_at(place_for(&self.table, &fields, hashed, &found), record)
                self.add_patch(series, record)
            elif fields.operation == POSTPONE and self.has_postponements:
                self.end_series_at(place_for(&self.table, &fields, hashed, &found), record)
            elif fields.operation in (PUT, DELETE) and (series := self.series_of(&fields, hashed)):
                series.first = series.last = NULL
                series.end = NULL

    cdef Series* end_series_at(self, const char** place, const char* record) except NULL:
        fill(&self.table, place, record)
        cdef Series* series = &self.series[place - self.table.places]
        series.end = record
        return series

    cdef int add_patch(self, Series* series, const char* record) except -1:
        if not self.spare_links:
            raise ValueError("the counts are not of these records")
        self.spare_links -= 1
        cdef Link* link = &self.links[self.spare_links]
        link.record = record
        if series.last:
            series.last.next = link
        else:
            series.first = link
        series.last = link
        return 0

    cdef Series* series_of(self, const Fields* fields, uint64_t hashed) noexcept nogil:
        """The series of a record's key, or NULL if it has none."""
        cdef Fields found
        cdef const char** place = place_for(&self.table, fields, hashed, &found)
        cdef Series* series = &self.series[place - self.table.places]
        return series if series.end else NULL


cdef PatchIndex index_of_batch(Store store, bytes records):
    """None if it has no patches. It must have passed `RecordCounts.add`."""
    cdef size_t offset = 0, patches = 0
    cdef Fields fields
    while offset < len(records):
        read_record(<const char*>records + offset, &fields)
        offset += record_size(<const char*>records + offset)
        if fields.operation == PATCH:
            patches += 1
    if not patches:
        return None
    index = PatchIndex(store, patches)
    index.add(records)
    return index


cdef bint ends_with(const Series* series, const char* record) noexcept nogil:
    """Whether the record is the series' last patch."""
    return series != NULL and series.last != NULL and series.last.record == record


cdef Status patch_value(const Series* series, Patched* patched) noexcept nogil:
    """Apply a series to `patched.value`. UNREADABLE means that the key must be deleted."""
    cdef uint64_t version = digest_of(contents(&patched.value))
    cdef const Link* link = series.first
    cdef Fields fields
    cdef Patch patch
    cdef size_t length, moved = 0, longest = 0
    patched.applied.end = 0
    while link:
        read_record(link.record, &fields)
        patch, length = read_patch(fields.value), size_of(&patched.value)
        if patch.old_version == version and <size_t>patch.head + patch.tail <= length:
            longest = max(longest, length)
            if patched_length(&patch) != length and min(patch.head, patch.tail) > SHORT_MOVE:
                moved += min(patch.head, patch.tail)
            if moved > MOST_MOVES * longest:
                return UNREADABLE
            apply_patch(&patch, &patched.value)
            append(&patched.applied, &patch, sizeof(patch))
            version = patch.new_version
        link = link.next
    if patched.value.failed or patched.applied.failed:
        return OUT_OF_MEMORY
    return DONE if digest_of(contents(&patched.value)) == patch.new_version else UNREADABLE


cdef Status patch_put(const Series* series, Fields* put, Patched* patched) noexcept nogil:
    """Apply a series to a put's value. If that is DONE, the put points into `patched`."""
    cdef bint is_compressed = put.flags & IS_COMPRESSED
    cdef size_t length = original_length(put.value.data) if is_compressed else put.value.length
    patched.value.start = patched.value.end = 0
    if not extend(&patched.value, length):
        return OUT_OF_MEMORY
    if not is_compressed:
        memcpy(patched.value.data, put.value.data, length)
    elif not decompress(put.value, patched.value.data):
        return UNREADABLE
    cdef Status status = patch_value(series, patched)
    if status == DONE:
        put.value, put.kind = contents(&patched.value), KIND_BYTES
        put.flags &= ~IS_COMPRESSED
    return status


cdef void apply_patch(const Patch* patch, Buffer* value) noexcept nogil:
    cdef size_t old_length = size_of(value), length = patched_length(patch), start, end
    cdef size_t growth = length - min(old_length, length)
    if length != old_length and patch.head < patch.tail:
        if not reserve_front(value, growth):
            return
        start = value.end - length
        memmove(value.data + start, value.data + value.start, patch.head)
        value.start = start
    elif length != old_length:
        if not reserve_bytes(value, growth):
            return
        end = value.start + length
        memmove(value.data + end - patch.tail, value.data + value.end - patch.tail, patch.tail)
        value.end = end
    if patch.data.length:
        memcpy(value.data + value.start + patch.head, patch.data.data, patch.data.length)


cdef bint reserve_front(Buffer* value, size_t length) noexcept nogil:
    """Make room for so many bytes before the value, with enough to spare that this is seldom."""
    if value.start >= length:
        return True
    cdef size_t shift = length + size_of(value) // 4
    if not reserve_bytes(value, shift):
        return False
    memmove(value.data + value.start + shift, value.data + value.start, size_of(value))
    value.start += shift
    value.end += shift
    return True


cdef void discard_patched(Patched* patched) noexcept nogil:
    discard(&patched.value)
    discard(&patched.applied)
