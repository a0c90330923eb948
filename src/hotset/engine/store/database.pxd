from hotset.engine.store.layout cimport Key, StoreView
from hotset.engine.store.store cimport Store


cdef class Database:
    cdef readonly Store store
    cdef readonly unsigned number
    cdef StoreView* view

    cdef Key key(self, bytes name) except *
