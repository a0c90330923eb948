from hotset.engine.layout cimport Key, Mapping
from hotset.engine.store cimport Store


cdef class Database:
    cdef readonly Store store
    cdef readonly unsigned number
    cdef Mapping* mapping

    cdef Key key(self, bytes name) except *
