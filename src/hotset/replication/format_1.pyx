"""Rewrites a batch for a replica that reads only file format 1, which has two operations fewer.

Such a replica cannot say which keys it lacks, so the primary resends every key that was patched or
postponed, in the same batch unless it would be huge. The replica must never keep the old value:

- a postponement becomes a retime, which is right if the replica still has the key;
- patches that follow a put in the batch are applied to that put;
- any others become a delete.
"""

from hotset.engine.base.buffer cimport Buffer, contents, discard
from hotset.engine.journal.operations cimport DELETE, PATCH, POSTPONE, PUT, RETIME
from hotset.engine.shards.transaction cimport DONE
from hotset.engine.store.layout cimport make_key
from hotset.engine.store.store cimport Store
from hotset.persistence.patches cimport (
    Patched, PatchIndex, Series, discard_patched, ends_with, index_of_batch, patch_put,
)
from hotset.persistence.records cimport Fields, read_record, record_size, write_record


def in_format_1(Store store not None, bytes records not None):
    """Rewrite this store's own records."""
    cdef PatchIndex patches = index_of_batch(store, records)
    cdef Buffer rewritten = Buffer(NULL, 0, 0, 0, False)
    cdef Patched patched = Patched(rewritten, rewritten)
    cdef size_t offset = 0
    cdef const char* record
    cdef Series* series = NULL
    cdef Fields fields
    try:
        while offset < len(records):
            record = <const char*>records + offset
            offset += record_size(record)
            read_record(record, &fields)
            if patches is not None:
                series = patches.series_of(&fields, make_key(&store.view, 0, fields.key).hashed)
            if fields.operation == POSTPONE:
                fields.operation = RETIME
            elif fields.operation == PUT and series:
                series.is_applied = patch_put(series, &fields, &patched) == DONE
            elif fields.operation == PATCH:
                if not ends_with(series, record) or series.is_applied:
                    continue
                fields.operation, fields.value.length = DELETE, 0
            write_record(&rewritten, &fields)
        if rewritten.failed:
            raise MemoryError
        return contents(&rewritten).data[:rewritten.end]
    finally:
        discard(&rewritten)
        discard_patched(&patched)
