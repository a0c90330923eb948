from hotset.engine.heap cimport Demand
from hotset.engine.layout cimport Key, Shard
from hotset.engine.transaction cimport Status, Transaction


cdef Status make_room(Transaction* transaction, const Key* key, Demand demand) noexcept nogil
cdef void widen_index(Shard* shard, size_t entries) noexcept nogil
