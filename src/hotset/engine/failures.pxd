from hotset.engine.layout cimport Mapping
from hotset.engine.transaction cimport Status


cdef int check(const Mapping* store, Status status) except -1
