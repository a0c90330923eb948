"""Converts a TTL from and to Python, where it is in milliseconds and None never expires."""

from hotset.engine.base.clock cimport time_left
from hotset.engine.base.wheel cimport NEVER, Time
from hotset.engine.store.layout cimport StoreView


cdef inline Time native_ttl(ttl) except? -1:
    return NEVER if ttl is None else min(max(ttl, 0), NEVER - 1)


cdef inline object python_ttl(StoreView* store, Time deadline):
    return None if deadline == NEVER else time_left(&store.clock, deadline)
