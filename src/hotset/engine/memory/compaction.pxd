from hotset.engine.store.layout cimport Shard


cdef bint compact(Shard* shard) noexcept nogil
cdef void trim(Shard* shard) noexcept nogil
