# cython: boundscheck=False, wraparound=False
"""Keys for a Cache: a tuple of the frozen forms of a call's parts.

A frozen form is hashable and includes its value's type, so 1, 1.0 and True differ. In a cache that
others use too, the tuple starts with the function's token. A key of one plain part is that part.

Most hits need no key at all. Numbers, text, bytes, None, tuples of those and a method's instance
are hashed as their frozen forms would be, and compared with a stored key where they lie. So
`hash_in_place` and `is_frozen_form` must agree with `freeze`. A hash that did not would only make
hits slower, but a comparison that was too lax would give another call's result.
"""

cimport cython
from cpython.datetime cimport PyDateTime_CheckExact, import_datetime
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.object cimport Py_EQ, Py_TYPE, PyObject, PyObject_RichCompareBool
from cpython.ref cimport Py_INCREF
from cpython.sequence cimport PySequence_Fast_ITEMS
from cpython.tuple cimport PyTuple_GET_SIZE, PyTuple_New, PyTuple_SET_ITEM
from libc.math cimport isnan, signbit
from libc.stdint cimport int64_t, uint64_t

from hotset.caches.local.core cimport LocalCore
from hotset.caches.local.native_keys cimport EQUAL, likeness_of, quick_hash
from hotset.caches.memoize.keys.binding cimport Mark, Parts
from hotset.caches.memoize.keys.instances cimport InstanceToken, hash_of_token_for
from hotset.caches.memoize.keys.key_space cimport KeySpace
from hotset.caches.memoize.keys.moments cimport local_time_of, zone_of
from hotset.engine.base.wheel cimport Time

from hotset.caches.memoize.keys import stand_ins


cdef extern from "Python.h":
    int Py_EnterRecursiveCall(const char* where) except -1
    void Py_LeaveRecursiveCall()

cdef extern from *:
    """
    #define own_hash(value) (Py_TYPE(value)->tp_hash(value))
    """
    Py_hash_t own_hash(PyObject* value)

cdef extern from *:  # a tuple's hash in 64-bit CPython is xxHash, with these constants
    const uint64_t PRIME_1 "11400714785074694791ULL"
    const uint64_t PRIME_2 "14029467366897019727ULL"
    const uint64_t PRIME_5 "2870177450012600261ULL"
    const uint64_t LENGTH_SALT "3527539ULL"

cdef enum:
    DEEPEST_IN_PLACE = 4  # tuples within tuples
    NOT_IN_PLACE = -1  # which is no object's hash

import_datetime()

cdef object rule_for = stand_ins.rule_for
cdef dict rules = stand_ins.rules


# Frozen forms

cdef inline bint is_plain(object value) noexcept:
    """Whether it is its own frozen form: it is equal only to forms of its own type."""
    if type(value) is float:
        return has_fraction(PyFloat_AS_DOUBLE(value))
    return type(value) is int or type(value) is str or value is None or type(value) is bytes


cdef inline bint has_fraction(double number) noexcept:
    return -2e18 < number < 2e18 and number != <int64_t>number


cdef inline bint is_told_by_equality(double number) noexcept:
    """Not -0.0, which equals 0.0, nor NaN, which equals nothing."""
    return not isnan(number) if number else not signbit(number)


cdef object freeze(object value):
    if is_plain(value) or type(value) is InstanceToken:
        return value
    kind = type(value)
    if kind is float:
        return kind, value if is_told_by_equality(value) else repr(value)
    if kind is tuple and are_all_plain(value):
        return kind, value
    if kind is tuple or kind is list or kind is dict or kind is set or kind is frozenset:
        return freeze_container(value, kind)
    if kind is bool:
        return kind, value
    if PyDateTime_CheckExact(value) and (zone := zone_of(value)) is not None:
        return kind, local_time_of(value), zone
    if kind is Mark:
        return (<Mark>value).frozen
    if kind is bytearray:
        return kind, bytes(value)
    rule = rules.get(<size_t>Py_TYPE(value)) or rule_for(kind)
    if (stand_in := rule.local_stand_in) is None:
        return kind, value
    return freeze_stand_in(value, kind, stand_in, rule)


cdef object freeze_stand_in(object value, object kind, object stand_in, object rule):
    """A hashable model with a field that is unset or has no key is left to its own equality."""
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        simpler = stand_in(value)
        frozen = freeze(simpler)
        if not (type(simpler) is tuple and are_all_plain(simpler)):
            hash(frozen)
        return (kind, frozen, value) if rule.has_own_equality else (kind, frozen)
    except (AttributeError, TypeError, RecursionError):
        if rule.is_chosen or kind.__hash__ is None:
            raise
        return kind, value
    finally:
        Py_LeaveRecursiveCall()


cdef inline bint are_all_plain(tuple values) noexcept:
    for value in values:
        if not is_plain(value):
            return False
    return True


cdef object freeze_container(object value, object kind):
    cdef tuple members = tuple(value.items() if kind is dict else value)
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        members = freeze_all(PySequence_Fast_ITEMS(members), len(members), None)
    finally:
        Py_LeaveRecursiveCall()
    return kind, members if kind is tuple or kind is list else frozenset(members)


cdef tuple freeze_all(PyObject** values, Py_ssize_t count, object token):
    """Their frozen forms, after the token if there is one."""
    cdef Py_ssize_t start = token is not None, i
    cdef tuple forms = PyTuple_New(start + count)
    if start:
        Py_INCREF(token)
        PyTuple_SET_ITEM(forms, 0, token)
    for i in range(count):
        form = <object>values[i] if is_plain(<object>values[i]) else freeze(<object>values[i])
        Py_INCREF(form)
        PyTuple_SET_ITEM(forms, start + i, form)
    return forms


# Hashing in place

cdef inline uint64_t mix(uint64_t state, Py_hash_t hashed) noexcept:
    state += <uint64_t>hashed * PRIME_2
    return ((state << 31) | (state >> 33)) * PRIME_1


cdef inline Py_hash_t finish(uint64_t state, Py_ssize_t count) noexcept:
    return state + (count ^ PRIME_5 ^ LENGTH_SALT)


# The state of a frozen form's hash after its type
cdef uint64_t AFTER_FLOAT = mix(PRIME_5, hash(float)), AFTER_BOOL = mix(PRIME_5, hash(bool))
cdef uint64_t AFTER_TUPLE = mix(PRIME_5, hash(tuple))
cdef bint knows_tuple_hash = finish(mix(AFTER_FLOAT, hash(1.5)), 2) == hash((float, 1.5))


cdef inline Py_hash_t builtin_hash(PyObject* value) noexcept:
    """For the types whose hash cannot fail."""
    return quick_hash(<object>value) if type(<object>value) is str else own_hash(value)


cdef inline Py_hash_t hash_in_place(PyObject* value, int depth) noexcept:
    return builtin_hash(value) if is_plain(<object>value) else hash_of_form(value, depth)


cdef Py_hash_t hash_of_form(PyObject* value, int depth) noexcept:
    cdef Py_hash_t members
    if type(<object>value) is float and is_told_by_equality(PyFloat_AS_DOUBLE(<object>value)):
        return finish(mix(AFTER_FLOAT, builtin_hash(value)), 2)
    if type(<object>value) is bool:
        return finish(mix(AFTER_BOOL, <object>value is True), 2)
    if type(<object>value) is Mark:
        return (<Mark>value).hashed
    if type(<object>value) is not tuple or not depth:
        return NOT_IN_PLACE
    cdef Py_ssize_t count = PyTuple_GET_SIZE(<object>value)
    members = hash_all(PRIME_5, PySequence_Fast_ITEMS(<object>value), count, count, depth - 1)
    return NOT_IN_PLACE if members == NOT_IN_PLACE else finish(mix(AFTER_TUPLE, members), 2)


cdef inline Py_hash_t hash_all(
    uint64_t state, PyObject** values, Py_ssize_t count, Py_ssize_t length, int depth
) noexcept:
    """Finish the hash of a tuple of this length, whose last members are these values' forms."""
    cdef Py_hash_t hashed
    cdef Py_ssize_t i
    for i in range(count):
        if (hashed := hash_in_place(values[i], depth)) == NOT_IN_PLACE:
            return NOT_IN_PLACE
        state = mix(state, hashed)
    return finish(state, length)


# Comparing in place, for values that could be hashed so

cdef inline bint is_frozen_form(PyObject* form, PyObject* value) noexcept:
    if not is_plain(<object>value):
        return is_typed_form(form, value)
    return form == value or (
        Py_TYPE(<object>form) == Py_TYPE(<object>value)
        and PyObject_RichCompareBool(<object>form, <object>value, Py_EQ)
    )


cdef bint is_typed_form(PyObject* form, PyObject* value) noexcept:
    if type(<object>value) is Mark:
        return likeness_of(<object>form, (<Mark>value).frozen) == EQUAL
    cdef PyObject** pair = members_of(form, 2)
    if not pair or pair[0] != <PyObject*>Py_TYPE(<object>value):
        return False
    if type(<object>value) is not tuple:
        return likeness_of(<object>pair[1], <object>value) == EQUAL
    if pair[1] == value:
        return True
    cdef Py_ssize_t count = PyTuple_GET_SIZE(<object>value)
    cdef PyObject** forms = members_of(pair[1], count)
    return forms != NULL and are_frozen_forms(forms, PySequence_Fast_ITEMS(<object>value), count)


cdef inline bint are_frozen_forms(PyObject** forms, PyObject** values, Py_ssize_t count) noexcept:
    cdef Py_ssize_t i
    for i in range(count):
        if not is_frozen_form(forms[i], values[i]):
            return False
    return True


cdef inline PyObject** members_of(PyObject* form, Py_ssize_t count) noexcept:
    """NULL unless it is a tuple of so many."""
    if type(<object>form) is tuple and PyTuple_GET_SIZE(<object>form) == count:
        return PySequence_Fast_ITEMS(<object>form)
    return NULL


cdef bint is_token_for(PyObject* form, const void* instance) noexcept:
    if type(<object>form) is not InstanceToken:
        return False
    return (<InstanceToken>form).stands_for(<PyObject*>instance)


cdef struct Wanted:
    PyObject* token  # or NULL
    const Parts* parts


cdef bint is_key_for(PyObject* key, const void* context) noexcept:
    cdef const Wanted* wanted = <const Wanted*>context
    cdef const Parts* parts = wanted.parts
    cdef Py_ssize_t first = parts.has_instance, start = wanted.token != NULL
    cdef PyObject** forms = members_of(key, start + parts.count)
    if not forms or (start and likeness_of(<object>forms[0], <object>wanted.token) != EQUAL):
        return False
    if first and not is_token_for(forms[start], parts.items[0]):
        return False
    return are_frozen_forms(forms + start + first, parts.items + first, parts.count - first)


@cython.final
cdef class LocalKeySpace(KeySpace):
    """`token` starts each key, unless it is None."""

    cdef LocalCore core
    cdef readonly object token
    cdef uint64_t after_token  # the state of a key's hash

    def __init__(self, LocalCore core not None, token, tuple bindings=()):
        super().__init__(bindings, False)
        self.core, self.token = core, token
        self.after_token = PRIME_5 if token is None else mix(PRIME_5, hash(token))

    cdef object key_of(self, const Parts* parts):
        if parts.count == 1 and self.token is None:
            form = freeze(<object>parts.items[0])
            return (form,) if type(form) is tuple else form
        return freeze_all(parts.items, parts.count, self.token)

    cdef object hit_in_place(self, const Parts* parts, Time margin, object absent, object unknown):
        cdef Py_ssize_t first = parts.has_instance, start = self.token is not None
        cdef PyObject** items = parts.items
        cdef uint64_t state = self.after_token
        cdef Py_hash_t hashed
        if parts.count == 1 and not start:
            if first:
                hashed = hash_of_token_for(items[0])
                return self.core.hit_matching(is_token_for, items[0], hashed, margin, absent)
            if is_plain(<object>items[0]):
                return self.core.hit(<object>items[0], builtin_hash(items[0]), margin, absent)
        if first:
            state = mix(state, hash_of_token_for(items[0]))
        hashed = hash_all(
            state, items + first, parts.count - first, start + parts.count, DEEPEST_IN_PLACE
        )
        if hashed == NOT_IN_PLACE or not knows_tuple_hash:
            return unknown
        cdef Wanted wanted = Wanted(NULL, parts)
        if start:
            wanted.token = <PyObject*>self.token
        return self.core.hit_matching(is_key_for, &wanted, hashed, margin, absent)
