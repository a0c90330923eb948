from hotset.engine.base.buffer cimport Bytes
from hotset.engine.entries.value cimport Value
from hotset.engine.store.layout cimport StoreView


cdef void compress(Value* value, char* target) noexcept nogil
cdef bint decompress(Bytes stored, char* target) noexcept nogil
cdef bytes compressed(Value* value)
cdef bytes decompressed(Bytes stored)


cdef inline bint is_worth_compressing(const StoreView* store, const Value* value) noexcept nogil:
    return value.length > store.compress_over and value.data != NULL


cdef inline bytes compress_if_long(const StoreView* store, Value* value):
    """Compress a value if the store says so. It then points into the bytes that are returned."""
    return compressed(value) if is_worth_compressing(store, value) else None
