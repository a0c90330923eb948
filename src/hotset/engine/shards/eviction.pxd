from hotset.engine.memory.heap cimport Demand
from hotset.engine.shards.transaction cimport Status, Transaction
from hotset.engine.store.layout cimport Key, Shard


cdef Status make_room(Transaction* transaction, const Key* key, Demand demand) noexcept nogil
cdef void widen_index(Shard* shard, size_t entries) noexcept nogil
