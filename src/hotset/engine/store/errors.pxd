from hotset.engine.shards.transaction cimport Status
from hotset.engine.store.layout cimport StoreView


cdef int check(const StoreView* store, Status status) except -1
