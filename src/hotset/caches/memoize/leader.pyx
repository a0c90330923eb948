"""Leads the usual load on a Cache, with no Python code but the function's own.

That is a synchronous load of a key that has no entry and no flight. Every other is left to
`loading.load`, whose steps this follows. So callers who come meanwhile join its flight, make
another attempt if it is overdue, and outdate it by a write, as they would any other.

A function that has just run in a few microseconds would spend most of a miss on bookkeeping. So its
next loads go without three things, until one is slow or it is time to measure again:

- the precise clock. The coarse one errs either way alike, so the sum of their times stays right;
- an entry in the dict of flights, unless someone looks: see `local.flights`;
- a place among the enclosing flights. Only a circle of waits through another thread needs that, and
  the load timeout ends it instead.

A signal handler runs only in Python code, which here is the function's, a key's or the policy's.
"""

from types import AsyncGeneratorType, CoroutineType, GeneratorType

cimport cython
from cpython.object cimport PyObject
from cpython.time cimport monotonic
from libc.math cimport isinf

from hotset.caches.loading.flight cimport current_greenlet, new_flight
from hotset.caches.local.clock cimport coarse_microseconds

from hotset.caches.loading import flight as flights
from hotset.caches.loading.interruptions import is_from_signal_handler


cdef extern from "Python.h":
    object PyObject_Vectorcall(object function, PyObject** args, size_t count, PyObject* names)
    object PyContextVar_Set(object variable, object value)
    int PyContextVar_Reset(object variable, object token) except -1

cdef extern from *:
    const bint HAS_GIL "!CYTHON_COMPILING_IN_CPYTHON_FREETHREADING"

cdef enum:
    QUICK_LOADS = 100  # after each that is measured

cdef double QUICK_SECONDS = 5e-6  # too short to start a thread or to wait for one
cdef object NOTHING = flights.NOTHING, enclosing_flights = flights.enclosing_flights
cdef object get_enclosing = enclosing_flights.get
cdef object coroutine = CoroutineType, generator = GeneratorType
cdef object async_generator = AsyncGeneratorType
cdef object FIRST_ATTEMPT = object()


cdef inline double coarse_seconds() noexcept:
    """Below zero where there is no such clock."""
    return coarse_microseconds() * 1e-6


cdef inline int leave_flight(object entered) except -1:
    try:
        return PyContextVar_Reset(enclosing_flights, entered)
    except ValueError:  # the function has given its greenlet another context
        return 0


@cython.final
cdef class Leader:
    def __init__(self, LocalCore core not None, function, Counts policy not None):
        self.core, self.function, self.policy = core, function, policy
        self.asks_policy = any([policy.unless, policy.jitter, policy.grace, callable(policy.ttl)])
        if not (self.asks_policy or isinf(policy.ttl)):
            self.lifetime = policy.lifetime_of(None)
        self.quick_seconds = QUICK_SECONDS if HAS_GIL and not isinf(policy.load_timeout) else 0

    cdef object load(self, object key, Py_hash_t hashed, bint is_native, const Call* call):
        """Return the function's result; or NOTHING, having counted nothing, for another load.

        `is_native` means that the key is hashed and compared without Python code.
        """
        cdef Flight flight = None
        cdef double quick_start = coarse_seconds() if self.quick_loads > 0 and is_native else -1
        if quick_start >= 0:
            flight = self.core.begin_quiet_load(key, hashed, current_greenlet(), quick_start)
        cdef bint is_quiet = flight is not None
        if not is_quiet:
            flight = new_flight()
        try:
            if not (is_quiet or self.core.begin_load(key, hashed, flight)):
                return NOTHING
            self.policy.add_miss()
            value = self.run_quickly(call, quick_start) if is_quiet else self.run(flight, call)
            self.succeed(flight, key, hashed, value)
            return value
        except Exception as error:
            if not is_from_signal_handler(error) and flight.decide(FIRST_ATTEMPT):
                flight.error = error
            raise
        finally:
            self.end(flight, key)

    cdef object run(self, Flight flight, const Call* call):
        cdef tuple outside = get_enclosing()
        if outside:  # a callback inherits the flight that scheduled it, and would keep its result
            outside = tuple([each for each in outside if not (<Flight?>each).is_over])
        entered = PyContextVar_Set(enclosing_flights, outside + (flight,))
        cdef double seconds, started_at = flight.start()
        try:
            return self.call_function(call)
        finally:
            seconds = monotonic() - started_at
            self.policy.add_load(seconds)
            self.quick_loads = QUICK_LOADS if seconds < self.quick_seconds else 0
            leave_flight(entered)

    cdef object run_quickly(self, const Call* call, double started_at):
        cdef double seconds
        try:
            return self.call_function(call)
        finally:
            seconds = coarse_seconds() - started_at
            self.policy.add_load(seconds)
            self.quick_loads = 0 if seconds else self.quick_loads - 1

    cdef inline object call_function(self, const Call* call):
        try:
            return PyObject_Vectorcall(self.function, call.args, call.count, call.names)
        except Exception:
            self.policy.count_error()
            raise

    cdef int succeed(self, Flight flight, key, Py_hash_t hashed, value) except -1:
        if type(value) is coroutine or type(value) is generator or type(value) is async_generator:
            self.policy.check_result(value)
        if not flight.decide(FIRST_ATTEMPT):
            return 0
        lifetime = self.policy.accept(key, value) if self.asks_policy else self.lifetime
        if lifetime is not NOTHING:
            try:
                self.core.store_loaded(key, hashed, value, lifetime, flight)
            except Exception as error:
                self.policy.note_store_error(key, error)
        flight.value = value
        return 0

    cdef int end(self, Flight flight, key) except -1:
        if not flight.leave(FIRST_ATTEMPT, True):
            return 0
        try:
            is_known = self.core.end_load(key, flight)
        except BaseException:  # from a signal handler, in the key's `__hash__`
            flight.end()
            self.core.end_load(key, flight)
            raise
        if is_known:
            flight.end()
        return 0
