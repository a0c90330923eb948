from hotset.engine.store.layout cimport StoreView


cdef class Store:
    cdef StoreView view
    cdef readonly object memory
    cdef Py_buffer buffer  # while it is held, the mapping cannot be closed
    cdef readonly object header
    cdef bytearray own_sampling_ring  # for a store that has none in its mapping
    cdef object own_journal  # for the same reason
    cdef Py_buffer own_journal_buffer
    cdef unsigned sweep_position

    cdef void map_pool(self, geometry) except *
    cdef void map_sampling_ring(self, geometry) except *
    cdef void map_journal(self, geometry) except *
    cdef void map_shard(self, geometry, unsigned number) except *
