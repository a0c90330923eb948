"""What `@cached` returns, and how it passes for a function: to a class, `inspect` and pickle.

Reading `instance.method` makes a BoundMethod. A direct call needs none: a flag on the type tells
the interpreter that it may pass the instance as the first argument, as it does for a function.
"""

import sys
from types import FunctionType, MethodType

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.object cimport PyObject, PyObject_GenericGetAttr

from hotset.caches.memoize.fast_path cimport FastPath, Vectorcall


cdef extern from *:
    """
    static void enable_vectorcall(PyObject *instance, void *field) {
        PyTypeObject *type = Py_TYPE(instance);
        type->tp_vectorcall_offset = (char *)field - (char *)instance;
        type->tp_call = PyVectorcall_Call;
        type->tp_flags |= Py_TPFLAGS_HAVE_VECTORCALL;
    }
    #define mark_as_method(type) (((PyTypeObject *)type)->tp_flags |= Py_TPFLAGS_METHOD_DESCRIPTOR)
    """
    void enable_vectorcall(object instance, void* field)
    void mark_as_method(object kind)
    object PyObject_Vectorcall(object function, PyObject** args, size_t count, PyObject* names)
    Py_ssize_t PyVectorcall_NARGS(size_t flagged)

cdef enum:
    ARGUMENTS_AT_HAND = 8  # which need no allocation


cdef bint is_asked_by(str package) except -1:
    """Whether the calling Python code is in that package, or in another's copy of it."""
    try:
        return package in str(sys._getframe(0).f_globals.get("__name__")).split(".")
    except ValueError:  # there is none
        return False


cdef class MemoizedFunction(FastPath):
    cdef dict __dict__
    cdef object __weakref__

    def __call__(self, /, *args, **kwargs):
        return self(*args, **kwargs)  # by vectorcall, which takes this method's slot

    def __get__(self, instance, owner):
        return self if instance is None else bind(self, instance)

    def __set_name__(self, owner, name):
        # A function from elsewhere may merely be given another name in a class.
        if getattr(self, "__qualname__", "").rpartition(".")[0] == owner.__qualname__:
            self._memoizer.become_method(owner)

    @property
    def __class__(self):
        """To pydantic, only a function can be a method.

        Others are told the truth, since cloudpickle would take a function apart.
        """
        return FunctionType if is_asked_by("pydantic") else type(self)

    def __getattr__(self, name):
        """From Python 3.14 annotations are worked out when they are read, and may fail earlier."""
        if name == "__annotations__" and "__wrapped__" in vars(self):
            return self.__wrapped__.__annotations__
        raise AttributeError(f"a memoized function has no attribute {name!r}", name=name, obj=self)

    def __reduce__(self):
        """By name, as a function is. But cloudpickle sends by value what a worker cannot import."""
        if is_asked_by("cloudpickle") and not is_importable(self):
            return type(self), (), self._memoizer.for_another_process()
        return self.__qualname__

    def __setstate__(self, state):
        make, function, is_method = state
        make(self, function)
        if is_method:
            self._memoizer.become_method()

    def __copy__(self):
        return self

    def __deepcopy__(self, _memo):
        return self

    def __repr__(self):
        return f"<cached {self.__wrapped__!r}>"


cdef class MemoizedClassMethod(MemoizedFunction):
    """For `@cached` above `@classmethod`."""

    def __get__(self, instance, owner):
        return bind(self, type(instance) if owner is None else owner)


cdef bint is_importable(MemoizedFunction wrapper) except -1:
    module = vars(wrapper).get("__module__")
    found = None if module == "__main__" else sys.modules.get(module)
    for name in getattr(wrapper, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is wrapper


@cython.final
@cython.freelist(8)
cdef class BoundMethod:
    """A memoized method of one instance, whose `invalidate` needs no `self` either."""

    cdef Vectorcall vectorcall
    cdef readonly FastPath __func__
    cdef readonly object __self__
    cdef object __weakref__

    def __cinit__(self):
        self.vectorcall = call_bound

    def __init__(self, FastPath function not None, instance):
        self.__func__, self.__self__ = function, instance

    def __call__(self, /, *args, **kwargs):
        return self.__func__(self.__self__, *args, **kwargs)

    def invalidate(self, /, *args, **kwargs):
        """Forget this instance's result for `args` and `kwargs`. Return whether it had one."""
        return self.__func__.invalidate(self.__self__, *args, **kwargs)

    @property
    def __class__(self):
        """So `inspect` leaves `self` out of its signature, and sees a coroutine function."""
        return BoundMethod if is_asked_by("mock") else MethodType  # which would hide `invalidate`

    def __getattribute__(self, name):
        if name in BOUND_ATTRIBUTES:
            return PyObject_GenericGetAttr(self, name)
        if name == "__dict__":  # for `functools.wraps`, which must not copy an unbound `invalidate`
            return {}
        value = getattr(self.__func__, name)
        return MethodType(value, self.__self__) if name == "__wrapped__" else value

    def __eq__(self, other):
        if type(other) is not BoundMethod:
            return NotImplemented
        return self.__func__ is other.__func__ and self.__self__ is other.__self__

    def __hash__(self):
        return hash((self.__func__, id(self.__self__)))

    def __reduce__(self):
        if isinstance(self.__self__, type):  # a class method's name does not lead to its function
            return getattr, (self.__self__, self.__func__.__name__)
        return BoundMethod, (self.__func__, self.__self__)

    def __copy__(self):
        return self

    def __deepcopy__(self, memo):
        from copy import deepcopy

        return bind(self.__func__, deepcopy(self.__self__, memo))

    def __repr__(self):
        return f"<cached method {self.__func__.__qualname__} of {self.__self__!r}>"


cdef frozenset BOUND_ATTRIBUTES = frozenset([  # all others are the function's
    "invalidate", "__call__", "__class__", "__copy__", "__deepcopy__", "__eq__", "__func__",
    "__hash__", "__reduce__", "__reduce_ex__", "__self__",
])


cdef inline BoundMethod bind(FastPath function, object instance):
    cdef BoundMethod bound = BoundMethod.__new__(BoundMethod)
    bound.__func__, bound.__self__ = function, instance
    return bound


cdef object call_bound(object method, PyObject** args, size_t flagged, PyObject* names):
    cdef BoundMethod self = <BoundMethod>method
    cdef PyObject* at_hand[ARGUMENTS_AT_HAND]
    cdef Py_ssize_t count = PyVectorcall_NARGS(flagged), i
    cdef Py_ssize_t total = count + (len(<tuple>names) if names else 0)
    cdef PyObject** joined = at_hand
    if total >= ARGUMENTS_AT_HAND:
        room = PyBytes_FromStringAndSize(NULL, (total + 1) * sizeof(PyObject*))
        joined = <PyObject**>PyBytes_AS_STRING(room)
    joined[0] = <PyObject*>self.__self__
    for i in range(total):
        joined[i + 1] = args[i]
    return PyObject_Vectorcall(self.__func__, joined, count + 1, names)


cdef int set_up_types() except -1:
    """Cython has no way to declare these."""
    cdef FastPath wrapper
    for wrapper in MemoizedFunction(), MemoizedClassMethod():
        enable_vectorcall(wrapper, &wrapper.vectorcall)
    cdef BoundMethod bound = bind(wrapper, None)
    enable_vectorcall(bound, &bound.vectorcall)
    mark_as_method(MemoizedFunction)
    return 0


set_up_types()
