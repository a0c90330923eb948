"""Hashes and compares the usual keys without running Python code, or making a tuple of them."""

from cpython.object cimport Py_EQ, PyObject, PyObject_RichCompareBool
from cpython.sequence cimport PySequence_Fast_ITEMS
from cpython.tuple cimport PyTuple_GET_ITEM
from libc.stdint cimport uint64_t


cdef extern from "Python.h":
    ctypedef struct PyASCIIObject:
        Py_hash_t hash  # -1 until it is first asked for

cdef extern from *:  # a tuple's hash in 64-bit CPython is xxHash, with these constants
    const uint64_t PRIME_1 "11400714785074694791ULL"
    const uint64_t PRIME_2 "14029467366897019727ULL"
    const uint64_t PRIME_5 "2870177450012600261ULL"
    const uint64_t LENGTH_SALT "3527539ULL"

cdef enum Likeness:
    DIFFERENT
    EQUAL
    UNKNOWN  # without calling `__eq__`


cdef inline Py_hash_t quick_hash(object key) except -1:
    if type(key) is str and (<PyASCIIObject*>key).hash != -1:
        return (<PyASCIIObject*>key).hash
    return hash(key)


cdef inline Py_hash_t hash_as_tuple(PyObject** parts, Py_ssize_t count) except? -1:
    """A caller must check that this interpreter hashes tuples so."""
    cdef uint64_t state = PRIME_5
    cdef Py_ssize_t i
    for i in range(count):
        state += <uint64_t>quick_hash(<object>parts[i]) * PRIME_2
        state = (state << 31 | state >> 33) * PRIME_1
    return state + (count ^ PRIME_5 ^ LENGTH_SALT)


cdef inline Likeness likeness_of_parts(object one, object other) noexcept:
    if one is other:
        return EQUAL
    if type(one) is not type(other):
        return UNKNOWN
    if not (type(one) is str or type(one) is int or type(one) is bytes):
        return UNKNOWN
    return EQUAL if PyObject_RichCompareBool(one, other, Py_EQ) else DIFFERENT


cdef inline Likeness likeness_to_parts(object one, PyObject** parts, Py_ssize_t count) noexcept:
    cdef Likeness likeness = EQUAL
    cdef Py_ssize_t i = 0
    if type(one) is not tuple or len(<tuple>one) != count:
        return UNKNOWN
    while likeness == EQUAL and i < count:
        likeness = likeness_of_parts(<object>PyTuple_GET_ITEM(one, i), <object>parts[i])
        i += 1
    return likeness


cdef inline Likeness likeness_of(object one, object other) noexcept:
    if one is not other and type(other) is tuple:
        return likeness_to_parts(one, PySequence_Fast_ITEMS(other), len(<tuple>other))
    return likeness_of_parts(one, other)
