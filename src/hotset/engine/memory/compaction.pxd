from hotset.engine.store.layout cimport Shard


cdef bint compact(Shard* shard) noexcept nogil
cdef void tidy(Shard* shard) noexcept nogil
