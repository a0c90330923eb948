cimport cython
from cpython.object cimport PyObject


cdef extern from "Python.h":
    ctypedef class weakref.ReferenceType [object PyWeakReference, check_size ignore]:
        cdef PyObject* wr_object  # None once it has died


@cython.final
cdef class InstanceToken(ReferenceType):
    cdef object address
    cdef Py_hash_t hashed
    cdef set keys
    cdef Py_ssize_t prune_at
    cdef bytes random_name

    cdef int remember(self, object key, object cache) except -1
    cdef bytes name(self)

    cdef inline bint stands_for(self, PyObject* instance) noexcept:
        return self.wr_object == instance


@cython.final
cdef class Instances:
    cdef dict tokens  # by their instances' addresses
    cdef object cache, on_death
    cdef object __weakref__

    cdef InstanceToken token_for(self, object instance)
    cpdef remember(self, key, instance)


cdef inline Py_hash_t hash_of_token_for(PyObject* instance) noexcept:
    return <size_t>instance >> 4
