from hotset.engine.heap cimport Demand
from hotset.engine.layout cimport Key
from hotset.engine.transaction cimport Status, Transaction


cdef Status make_room(Transaction* transaction, const Key* key, Demand demand) noexcept nogil
