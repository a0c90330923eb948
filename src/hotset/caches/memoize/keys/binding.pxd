cimport cython
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_GET_ITEM
from libc.math cimport signbit

from hotset.caches.local.native_keys cimport EQUAL, likeness_of


cdef struct Call:  # as vectorcall gives it, with all references borrowed
    PyObject** args  # those by position, then those by keyword
    Py_ssize_t count  # of those by position
    PyObject* names  # a tuple of the keywords, or NULL

cdef struct Parts:  # what a key is made of, with all references borrowed
    PyObject** items
    Py_ssize_t count
    bint has_instance  # the first is a method's `self`


cdef inline bint is_default(PyObject* value, PyObject* default) noexcept:
    if likeness_of(<object>value, <object>default) != EQUAL:
        return False
    if type(<object>value) is not float:
        return True
    return signbit(PyFloat_AS_DOUBLE(<object>value)) == signbit(PyFloat_AS_DOUBLE(<object>default))


@cython.final
cdef class Mark:
    cdef readonly tuple frozen
    cdef Py_hash_t hashed  # of that


@cython.final
cdef class Binder:
    cdef tuple names  # of the positional parameters, then of the keyword-only ones
    cdef tuple original_defaults
    cdef list defaults
    cdef dict marks  # by the number of the first parameter that has the default
    cdef bytes is_ignored  # by name
    cdef Py_ssize_t positional_only, positional, keyword_only
    cdef bint has_args, has_kwargs, ignores_args, ignores_kwargs, ignores_any, ignores_first
    cdef readonly tuple plain_defaults  # of the last parameters that count
    cdef Py_ssize_t counted  # of the parameters that have names
    cdef Py_ssize_t required  # of those, before the plain defaults

    cdef Py_ssize_t bind(self, const Call* call, PyObject** parts) noexcept
    cdef Py_ssize_t place_keywords(self, const Call* call, PyObject** parts) noexcept
    cdef inline Py_ssize_t number_of(self, PyObject* name) noexcept
    cdef Py_ssize_t drop_ignored(
        self, PyObject** parts, Py_ssize_t count, Py_ssize_t extra
    ) noexcept

    cdef inline bint takes_as_given(self, const Call* call) noexcept:
        """Whether the arguments are the parts already, but for plain defaults."""
        if call.names or self.ignores_any:
            return False
        return self.required <= call.count <= self.positional

    cdef inline Py_ssize_t without_defaults(self, PyObject** parts, Py_ssize_t count) noexcept:
        """How many parts remain when the last are dropped for being their plain defaults."""
        while self.required < count <= self.counted and is_default(
            parts[count - 1], PyTuple_GET_ITEM(self.plain_defaults, count - 1 - self.required)
        ):
            count -= 1
        return count

    cdef inline Py_ssize_t room_for(self, const Call* call) noexcept:
        """The most parts that `bind` may write."""
        cdef Py_ssize_t keywords = len(<tuple>call.names) if call.names else 0
        return self.positional + self.keyword_only + call.count + 2 * keywords + 1
