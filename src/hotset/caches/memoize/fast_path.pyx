"""The callable that @cached returns. It answers a plain call's hit without running Python code.

A plain call gives every parameter by position, to a function that is memoized in a Cache and is not
a method or a coroutine. It arrives by vectorcall. If its arguments are int, str, bytes or None,
they are hashed and compared where they lie, as if they were a tuple, so a hit allocates nothing.

The key must be the one that `LocalKeyBuilder` makes, or plain calls would never hit here. Finding
nothing proves nothing: the call then goes to the `Memoizer`, which looks again and counts it.
"""

import datetime as datetimes

cimport cython
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF
from cpython.sequence cimport PySequence_Fast_ITEMS
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.stdint cimport uint64_t

from hotset.caches.local.core cimport LocalCore
from hotset.caches.local.native_keys cimport hash_as_tuple
from hotset.caches.ticks cimport ticks_in
from hotset.engine.base.wheel cimport Time

from hotset.caches.memoize import stand_ins


cdef extern from *:
    """
    static void enable_vectorcall(PyObject *instance, void *field) {
        Py_TYPE(instance)->tp_vectorcall_offset = (char *)field - (char *)instance;
        Py_TYPE(instance)->tp_flags |= Py_TPFLAGS_HAVE_VECTORCALL;
    }
    """
    void enable_vectorcall(object instance, void* field)
    Py_ssize_t PyVectorcall_NARGS(size_t flagged)
    int Py_EnterRecursiveCall(const char* where) except -1
    void Py_LeaveRecursiveCall()

ctypedef object (*Vectorcall)(object, PyObject**, size_t, PyObject*)

cdef enum:
    MOST_PARTS = 8  # of a key that is looked up without being made

cdef object MISSING = object()
cdef object datetime = datetimes.datetime, rule_for = stand_ins.rule_for
cdef dict rules = stand_ins.rules
cdef tuple SAMPLE = ("of", 3, None)
cdef bint knows_tuple_hash = hash_as_tuple(PySequence_Fast_ITEMS(SAMPLE), 3) == hash(SAMPLE)


cdef inline bint is_plain(object value) noexcept:
    """Whether it is equal only to values of its own type, among frozen values."""
    return type(value) is int or type(value) is str or value is None or type(value) is bytes


cpdef object freeze(object value):
    """A hashable form in which 1, 1.0 and True differ, also inside containers and models."""
    if is_plain(value):
        return value
    kind = type(value)
    if kind is float:
        return kind, value if value and value == value else repr(value)
    if kind is tuple or kind is list or kind is dict or kind is set or kind is frozenset:
        return freeze_container(value, kind)
    if kind is bool or (kind is datetime and value.tzinfo is None and not value.fold):
        return kind, value
    if kind is bytearray:
        return kind, bytes(value)
    rule = rules.get(kind) or rule_for(kind)
    if rule.stand_in is not None and not rule.is_by_identity:
        return freeze_stand_in(value, kind, rule)
    if isinstance(value, dict) and kind.__hash__ is None:
        return kind, freeze(list(value.items()))
    if isinstance(value, tuple) and kind.__eq__ is tuple.__eq__:
        return kind, freeze(tuple(value))
    return kind, value


cdef object freeze_stand_in(object value, object kind, object rule):
    """A hashable model with a field that has no key is left to its own equality."""
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        frozen = freeze(rule.stand_in(value))
        hash(frozen)
        return kind, frozen
    except (TypeError, RecursionError):
        if rule.is_chosen or kind.__hash__ is None:
            raise
        return kind, value
    finally:
        Py_LeaveRecursiveCall()


cdef object freeze_container(object value, object kind):
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        members = [freeze(each) for each in (value.items() if kind is dict else value)]
    finally:
        Py_LeaveRecursiveCall()
    return kind, tuple(members) if kind is tuple or kind is list else frozenset(members)


cdef tuple key_for(object token, PyObject** args, Py_ssize_t count):
    cdef Py_ssize_t start = token is not None, i
    cdef tuple key = PyTuple_New(start + count)
    if start:
        Py_INCREF(token)
        PyTuple_SET_ITEM(key, 0, token)
    for i in range(count):
        part = <object>args[i] if is_plain(<object>args[i]) else freeze(<object>args[i])
        Py_INCREF(part)
        PyTuple_SET_ITEM(key, start + i, part)
    return key


cdef inline object plain_hit(MemoizedFunction self, PyObject** args, Py_ssize_t count):
    """Under the key that LocalKeyBuilder makes of a call that gives every parameter by position."""
    cdef PyObject* parts[MOST_PARTS]
    cdef Py_ssize_t start = self.token is not None, i
    if count == 1 and not start and is_plain(<object>args[0]):
        return self.core.hit(<object>args[0], self.margin, MISSING)
    if start + count > MOST_PARTS or not knows_tuple_hash:
        return frozen_hit(self, args, count)
    parts[0] = <PyObject*>self.token
    for i in range(count):
        if not is_plain(<object>args[i]):
            return frozen_hit(self, args, count)
        parts[start + i] = args[i]
    return self.core.hit_parts(parts, start + count, self.margin, MISSING)


cdef object frozen_hit(MemoizedFunction self, PyObject** args, Py_ssize_t count):
    try:
        return self.core.hit(key_for(self.token, args, count), self.margin, MISSING)
    except (TypeError, RecursionError):
        return MISSING  # the Memoizer's error names the argument


cdef object call(object wrapper, PyObject** args, size_t flagged, PyObject* names):
    cdef Py_ssize_t count = PyVectorcall_NARGS(flagged)
    if count == (<MemoizedFunction>wrapper).plain_count and not names:
        value = plain_hit(<MemoizedFunction>wrapper, args, count)
        if value is not MISSING:
            (<MemoizedFunction>wrapper).plain_hits += 1
            return value
    return general_call(<MemoizedFunction>wrapper, args, count, names)


cdef object general_call(MemoizedFunction self, PyObject** args, Py_ssize_t count, PyObject* names):
    cdef Py_ssize_t i
    return self.memoizer.call(
        tuple([<object>args[i] for i in range(count)]),
        {name: <object>args[count + i] for i, name in enumerate(<tuple>names)} if names else {},
    )


@cython.final
cdef class MemoizedFunction:
    cdef Vectorcall vectorcall
    cdef object memoizer
    cdef LocalCore core
    cdef object token
    cdef Time margin
    cdef Py_ssize_t plain_count  # of arguments; -1 if no call is plain
    cdef public uint64_t plain_hits
    cdef dict __dict__
    cdef object __weakref__

    def __cinit__(self, memoizer):
        self.memoizer = memoizer
        self.plain_count = -1
        self.vectorcall = call
        enable_vectorcall(self, &self.vectorcall)

    def _set_fast_path(self, LocalCore core, token, Py_ssize_t count, stale):
        self.core, self.token, self.margin = core, token, ticks_in(stale, 1_000_000)
        self.plain_count = -1 if core is None else count

    def __call__(self, /, *args, **kwargs):
        return self.memoizer.call(args, kwargs)

    def __get__(self, instance, owner):
        return self.memoizer.bind(instance, owner)

    def __set_name__(self, owner, name):
        # A function from elsewhere may merely be given another name in a class.
        if getattr(self, "__qualname__", "").rpartition(".")[0] == owner.__qualname__:
            self.memoizer.become_method()

    def __reduce__(self):
        return self.__qualname__

    def __repr__(self):
        return f"<cached {self.__wrapped__!r}>"
