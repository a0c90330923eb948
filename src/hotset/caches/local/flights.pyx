"""A Cache's loads that are under way: a dict of flights by key, and one place for a quiet flight.

Entering a new flight in a dict and taking it out again costs more than a cheap function does. So if
no other load is under way, a flight may wait in a field instead. Whoever needs the flights first
publishes it in the dict. If nobody has by the time that it ends, then nobody waits for it, nothing
has been written meanwhile, and it can be used again.

Publishing must be atomic. It is, because the dict is then empty, and a quiet flight's key is hashed
without Python code. Where there is no GIL, even that could wait for the dict's own lock and let
another thread in, so no flight is quiet there.

The `cdef` methods need the cache's critical section.
"""

cimport cython
from cpython.dict cimport PyDict_Values
from libc.math cimport INFINITY

from hotset.caches.loading.flight cimport new_flight


cdef class LocalFlights:
    def __cinit__(self):
        self.flights = {}

    @property
    def _flights(self):
        with cython.critical_section(self):
            self.publish()
        return self.flights

    @cython.critical_section
    def _offer(self, key, Flight flight not None):
        return self.offer(key, flight)

    cdef int publish(self) except -1:
        if self.has_quiet:
            self.flights[self.quiet_key] = self.quiet
            self.has_quiet, self.quiet, self.quiet_key = False, None, None
        return 0

    cdef Flight offer(self, object key, Flight flight):
        """Return the key's flight, which is this one if it had none."""
        self.publish()
        self.offers += 1  # the key's own code may let another thread in
        try:
            return self.flights.setdefault(key, flight)
        finally:
            self.offers -= 1

    cdef Flight offer_quietly(self, object key):
        """Return a flight that this thread leads, or None if another is under way."""
        if self.has_flights() or self.offers:
            return None
        if self.quiet is None:  # to make one may run Python code, so it is for the next time
            spare = new_flight()
            if self.quiet is None:
                self.quiet = spare
            return None
        self.has_quiet, self.quiet_key = True, key
        return self.quiet

    cdef int withdraw(self, object key, Flight flight) except -1:
        """Whoever else takes a flight out marks it outdated first, so most need no look."""
        cdef bint may_be_out = flight.is_outdated or flight.started_at == INFINITY
        if not may_be_out or self.flights.get(key) is flight:
            other = self.flights.pop(key, flight)
            if other is not flight:  # it got in meanwhile, and is now out again
                (<Flight?>other).is_outdated = True
        return 0

    cdef int outdate_flight(self, object key) except -1:
        self.publish()
        cdef Flight flight = self.flights.get(key)
        if flight is not None:
            flight.is_outdated = True
        return 0

    cdef int outdate_all(self) except -1:
        cdef Flight flight
        self.publish()
        for flight in PyDict_Values(self.flights):
            flight.is_outdated = True
        return 0
