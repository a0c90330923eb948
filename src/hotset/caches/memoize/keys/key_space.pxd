from libc.stdint cimport int64_t

from hotset.caches.memoize.keys.binding cimport Parts
from hotset.engine.base.wheel cimport Time


cdef class KeySpace:
    cdef readonly tuple bindings
    cdef tuple interactive_bindings
    cdef bint is_checked
    cdef int64_t check_at

    cdef object key_of(self, const Parts* parts)
    cdef object hit_in_place(self, const Parts* parts, Time margin, object absent, object unknown)
    cdef int needs_check(self) except -1
    cpdef bint has_code_changed(self) except -1
