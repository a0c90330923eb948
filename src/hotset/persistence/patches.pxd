from libc.stdint cimport int64_t, uint64_t

from hotset.engine.base.buffer cimport Buffer
from hotset.engine.shards.transaction cimport Status
from hotset.engine.store.store cimport Store
from hotset.persistence.record_table cimport RecordTable
from hotset.persistence.records cimport Fields


cdef struct Link:
    const char* record
    Link* next

cdef struct Series:  # a key's patches since its last put or delete
    Link* first  # NULL if there are none
    Link* last
    const char* end  # the last patch or indexed postponement; NULL if there is neither
    # The rest is for the index's user to keep, as it goes through the records.
    bint is_applied
    const char* put  # the key's last so far, or NULL if a delete came after it
    size_t flushes  # of its database, before that put
    int64_t deadline  # the key's last so far

cdef struct Patched:  # a value that a series is applied to
    Buffer value  # never compressed
    Buffer applied  # each Patch that was not skipped


cdef class PatchIndex:
    cdef Store store
    cdef list files  # a view of each that the index points into
    cdef RecordTable table  # a record of each key that has had a series
    cdef Series* series  # for each place of the table
    cdef Link* links
    cdef size_t spare_links
    cdef bint has_postponements

    cdef Series* end_series_at(self, const char** place, const char* record) except NULL
    cdef int add_patch(self, Series* series, const char* record) except -1
    cdef Series* series_of(self, const Fields* fields, uint64_t hashed) noexcept nogil


cdef bint ends_with(const Series* series, const char* record) noexcept nogil
cdef Status patch_value(const Series* series, Patched* patched) noexcept nogil
cdef Status patch_put(const Series* series, Fields* put, Patched* patched) noexcept nogil
cdef void discard_patched(Patched* patched) noexcept nogil
cdef PatchIndex index_of_batch(Store store, bytes records)
