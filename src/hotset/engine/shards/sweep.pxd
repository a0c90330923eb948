from libc.stdint cimport int64_t

from hotset.engine.store.layout cimport Shard, StoreView


cdef void flush(Shard* shard, unsigned database) noexcept nogil
cdef bint reclaim_dead(Shard* shard, int64_t budget) noexcept nogil
cdef bint sweep(StoreView* store, unsigned* position, int64_t budget) noexcept nogil
