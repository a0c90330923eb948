from hotset.caches.loading.flight cimport Flight


cdef class LocalFlights:
    cdef dict flights
    cdef Flight quiet  # the quiet flight, or else a spare one for the next
    cdef object quiet_key
    cdef bint has_quiet
    cdef int offers  # that are under way

    cdef int publish(self) except -1
    cdef Flight offer(self, object key, Flight flight)
    cdef Flight offer_quietly(self, object key)
    cdef int withdraw(self, object key, Flight flight) except -1
    cdef int outdate_flight(self, object key) except -1
    cdef int outdate_all(self) except -1

    cdef inline bint has_flights(self) noexcept:
        return self.has_quiet or len(self.flights)

    cdef inline bint is_quiet(self, Flight flight) noexcept:
        return self.has_quiet and self.quiet is flight

    cdef inline int outdate(self, object key) except -1:
        """Keep a load of this key that is under way from storing its result."""
        return self.outdate_flight(key) if self.has_flights() else 0
