"""Hashes and compares the usual keys without running Python code."""

from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.object cimport Py_EQ, Py_TYPE, PyObject, PyObject_RichCompareBool
from cpython.tuple cimport PyTuple_GET_ITEM, PyTuple_GET_SIZE


cdef extern from "Python.h":
    ctypedef struct PyASCIIObject:
        Py_hash_t hash  # -1 until it is first asked for

cdef enum Likeness:
    DIFFERENT
    EQUAL
    UNKNOWN  # without calling `__eq__`

cdef enum:
    DEEPEST_COMPARED = 8  # tuples within tuples


cdef inline Py_hash_t quick_hash(object key) except -1:
    if type(key) is str and (<PyASCIIObject*>key).hash != -1:
        return (<PyASCIIObject*>key).hash
    return hash(key)


cdef inline Likeness likeness_of(object one, object other) noexcept:
    return likeness_within(one, other, DEEPEST_COMPARED)


cdef inline Likeness likeness_within(object one, object other, int depth) noexcept:
    if one is other:
        return EQUAL
    if Py_TYPE(one) != Py_TYPE(other):
        return UNKNOWN
    if type(one) is str or type(one) is int or type(one) is bytes:
        return EQUAL if PyObject_RichCompareBool(one, other, Py_EQ) else DIFFERENT
    if type(one) is float:
        return EQUAL if PyFloat_AS_DOUBLE(one) == PyFloat_AS_DOUBLE(other) else DIFFERENT
    if type(one) is tuple and depth:
        return likeness_of_tuples(<PyObject*>one, <PyObject*>other, depth - 1)
    return UNKNOWN


cdef inline Likeness likeness_of_tuples(PyObject* one, PyObject* other, int depth) noexcept:
    cdef Py_ssize_t i, count = PyTuple_GET_SIZE(<object>one)
    cdef Likeness likeness = EQUAL if count == PyTuple_GET_SIZE(<object>other) else DIFFERENT
    for i in range(count):
        if likeness != EQUAL:
            break
        likeness = likeness_within(
            <object>PyTuple_GET_ITEM(<object>one, i),
            <object>PyTuple_GET_ITEM(<object>other, i),
            depth,
        )
    return likeness
