from hotset.engine.memory.pool cimport PageNumber
from hotset.engine.store.layout cimport Shard


cdef bint compact(Shard* shard) noexcept nogil
cdef void vacate(Shard* shard, PageNumber page) noexcept nogil
cdef void trim(Shard* shard) noexcept nogil
