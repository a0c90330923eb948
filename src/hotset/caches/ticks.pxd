"""A TTL as a caller gives it, in whole ticks of some clock."""

from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport ceil, isnan

from hotset.engine.base.wheel cimport NEVER, Time


cdef inline Time ticks_in(object ttl, double per_second) except -1:
    """Zero for a TTL that is already over, and NEVER for none or for millennia."""
    cdef double seconds
    if type(ttl) is int and -1_000_000_000 < ttl < 1_000_000_000:
        seconds = <long>ttl
    elif type(ttl) is float and not isnan(PyFloat_AS_DOUBLE(ttl)):
        seconds = PyFloat_AS_DOUBLE(ttl)
    elif ttl is None:
        return NEVER
    else:
        from hotset.caches.arguments import seconds_in
        seconds = seconds_in(ttl)
    if seconds <= 0:
        return 0
    # The small allowance keeps 0.07 s from becoming 70.00000000000001 ms, and so 71.
    return max(<Time>ceil(seconds * per_second - 1e-4), 1) if seconds < 1e12 else NEVER
