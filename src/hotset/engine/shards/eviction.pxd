from libc.stdint cimport uint64_t

from hotset.engine.memory.heap cimport Demand
from hotset.engine.shards.transaction cimport Status, Transaction
from hotset.engine.store.layout cimport Key, Shard, StoreView


cdef Status make_room(Transaction* transaction, const Key* key, Demand demand) noexcept nogil
cdef bint gain_spare(Transaction* transaction, Shard* shard) noexcept nogil
cdef bint evict(Shard* shard) noexcept nogil
cdef uint64_t reserved_entries(const StoreView* store) noexcept nogil
cdef void widen_index(Shard* shard, size_t entries) noexcept nogil
