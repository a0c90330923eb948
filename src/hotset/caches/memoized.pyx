"""The callable that @cached returns. It answers a plain call's hit without running Python code."""

cimport cython
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.stdint cimport uint64_t

from hotset.caches.local_core cimport LocalCore
from hotset.caches.ticks cimport ticks_in
from hotset.engine.wheel cimport Time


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

cdef object MISSING = object()


cdef inline bint is_plain(object value) noexcept:
    """Whether it is equal only to values of its own type, among frozen values."""
    return type(value) is int or type(value) is str or value is None or type(value) is bytes


cpdef object freeze(object value):
    """A hashable form in which 1, 1.0 and True differ, also inside containers."""
    if is_plain(value):
        return value
    kind = type(value)
    if kind is float:
        return kind, value if value and value == value else repr(value)
    if kind is not dict and isinstance(value, dict) and kind.__hash__ is None:
        return kind, freeze(list(value.items()))
    if kind is bytearray:
        return kind, bytes(value)
    if kind is not tuple and isinstance(value, tuple) and kind.__eq__ is tuple.__eq__:
        return kind, freeze(tuple(value))
    if not (kind is tuple or kind is list or kind is dict or kind is set or kind is frozenset):
        return kind, value
    if Py_EnterRecursiveCall(" while making a key"):
        raise RecursionError
    try:
        members = [freeze(each) for each in (value.items() if kind is dict else value)]
    finally:
        Py_LeaveRecursiveCall()
    return kind, tuple(members) if kind is tuple or kind is list else frozenset(members)


cdef inline object key_for(object token, PyObject** args, Py_ssize_t count):
    """What LocalKeys makes of a call that gives every parameter by position."""
    cdef Py_ssize_t start = token is not None, i
    if count == 1 and not start and is_plain(<object>args[0]):
        return <object>args[0]
    cdef tuple key = PyTuple_New(start + count)
    if start:
        Py_INCREF(token)
        PyTuple_SET_ITEM(key, 0, token)
    for i in range(count):
        part = <object>args[i] if is_plain(<object>args[i]) else freeze(<object>args[i])
        Py_INCREF(part)
        PyTuple_SET_ITEM(key, start + i, part)
    return key


cdef object call(object wrapper, PyObject** args, size_t flagged, PyObject* names):
    cdef Memoized self = <Memoized>wrapper
    cdef Py_ssize_t count = PyVectorcall_NARGS(flagged), i
    if count == self.plain_count and not names:
        try:
            value = self.core.hit(key_for(self.token, args, count), self.margin, MISSING)
        except (TypeError, RecursionError):
            value = MISSING  # the general way names the argument
        if value is not MISSING:
            self.plain_hits += 1
            return value
    return self.memoizer.call(
        tuple([<object>args[i] for i in range(count)]),
        {name: <object>args[count + i] for i, name in enumerate(<tuple>names)} if names else {},
    )


@cython.final
cdef class Memoized:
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

    def _set_plain_calls(self, LocalCore core, token, Py_ssize_t count, stale):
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
