from hotset.engine.layout cimport Mapping


cdef class Store:
    cdef Mapping mapping
    cdef readonly object memory
    cdef Py_buffer view  # while this view exists, the mapping cannot be closed
    cdef readonly object header
    cdef bytearray own_tap  # for a store that has none in its mapping
    cdef unsigned char[::1] own_journal  # likewise
    cdef unsigned sweep_position

    cdef void map_pool(self, geometry) except *
    cdef void map_tap(self, geometry) except *
    cdef void map_journal(self, geometry) except *
    cdef void map_shard(self, geometry, unsigned number) except *
