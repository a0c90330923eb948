from libc.stdint cimport uint64_t

from hotset.engine.store.layout cimport StoreView


cdef class Store:
    cdef StoreView view
    cdef readonly object memory
    cdef Py_buffer buffer  # while it is held, the mapping cannot be closed
    cdef object known_header
    cdef uint64_t known_serial  # of the settings in that header
    cdef bytearray own_sampling_ring  # for a store that has none in its mapping
    cdef object own_journal  # for the same reason
    cdef Py_buffer own_journal_buffer
    cdef unsigned sweep_position

    cdef void map_limits(self, header) except *
    cdef void map_pool(self, geometry) except *
    cdef void map_sampling_ring(self, geometry) except *
    cdef void map_journal(self, geometry) except *
    cdef void map_shard(self, header, unsigned number) except *
