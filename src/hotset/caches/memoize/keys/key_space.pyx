"""Where one version of a function's code keeps its results, and when that must be checked again.

A function's code includes the helpers and constants that it reaches, and a name can be bound anew
while the program runs. In a notebook that is routine, so each call looks at the names of a
namespace that has no file. The rest are looked at on a miss, and once a second. A cache that
processes share is asked as often whether it still lists this version: see `versions`.
"""

from cpython.time cimport monotonic_ns

from hotset.caches.local.clock cimport coarse_microseconds


cdef enum:
    CHECK_MICROSECONDS = 1_000_000


cdef inline int64_t now() noexcept:
    cdef int64_t coarse = coarse_microseconds()
    return coarse if coarse >= 0 else monotonic_ns() // 1000


cdef int has_any_changed(tuple bindings) except -1:
    cdef tuple binding
    for binding in bindings:
        if (<dict?>binding[0]).get(binding[1]) is not binding[2]:
            return True
    return False


cdef class KeySpace:
    """Makes keys of parts. Each of `bindings` is a namespace, a name and its object or None."""

    def __init__(self, tuple bindings, bint is_shared):
        self.bindings = bindings
        self.interactive_bindings = tuple([each for each in bindings if "__file__" not in each[0]])
        self.is_checked = is_shared or bool(bindings)
        self.note_check()

    def note_check(self):
        self.check_at = now() + CHECK_MICROSECONDS

    cpdef bint has_code_changed(self) except -1:
        return has_any_changed(self.bindings)

    cdef int needs_check(self) except -1:
        return now() > self.check_at or has_any_changed(self.interactive_bindings)

    cdef object key_of(self, const Parts* parts):
        """TypeError or RecursionError means that a part can have no key."""
        raise NotImplementedError

    cdef object hit_in_place(self, const Parts* parts, Time margin, object absent, object unknown):
        """A fresh result or `absent`, found without making a key; or `unknown` if one is needed."""
        return unknown
