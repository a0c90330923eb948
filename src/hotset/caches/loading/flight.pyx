"""One load in progress: its outcome, who runs it, and who waits for it.

Every miss makes one, and nearly all end with nobody waiting. So it is native, and what only waiters
need is made when they come. No signal handler can run inside one of its critical sections.
"""

import sys
from contextvars import ContextVar

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.time cimport monotonic
from libc.math cimport INFINITY


cdef extern from "hotset/caches/loading/process.h":
    long current_process()
    void follow_forks()

follow_forks()

NOTHING = object()  # no value, since None can be cached

# The flights whose loaders the current code runs inside, outermost first. A task inherits them.
enclosing_flights = ContextVar("hotset loads", default=())

cdef object nothing = NOTHING
cdef dict modules = sys.modules


def process_id():
    """What `os.getpid` gives, without a system call."""
    return current_process()


cpdef object current_greenlet():
    """None unless the program uses greenlets."""
    module = modules.get("greenlet")
    get_current = None if module is None else getattr(module, "getcurrent", None)
    return None if get_current is None else get_current()  # it may be half imported


cdef Flight new_flight():
    """One that the current thread leads."""
    cdef Flight flight = Flight.__new__(Flight)
    flight.greenlet = current_greenlet()
    return flight


@cython.final
@cython.freelist(8)
cdef class Flight:
    """Its leader makes the first attempt at it, and a waiter makes another if that is overdue.

    The first attempt to have an outcome decides the flight: it alone sets the outcome, stores it,
    and calls `end`. If all are interrupted, the last ends the flight with no outcome.

    Attributes:
        value: The result, or NOTHING.
        error: What the loader raised, until the waiters have been woken; or None.
        is_over: It has ended.
        is_outdated: The key was written after it began, so its result must not be stored.
        was_refused: The cache learned of such a write only once it was given the result, or
            could not have learned of one. Some waiters may have come after it, so all ask again.
        old: The stale value that it is to replace, or NOTHING.
        watch: The cache's own record of the load. A SharedCache keeps its watch here.
        release_claim: Likewise. A SharedCache keeps here what gives up its claim.
        started_at: When its latest attempt began, or infinity while the leader waits for the claim.
        overdue_at: When its claim stops holding up other processes.
        loop: The event loop that the leader runs on, or None if a thread does.
        tasks: Its attempts on event loops, which would otherwise be garbage collected.
        thread: The leader's thread, or zero if that is one of the background's or has left.
        greenlet: The leader's greenlet, if the program has any.
        process: The leader's process.
        waiting_for: The flights that its loader is waiting for.
    """

    def __cinit__(self):
        self.value = self.old = nothing
        self.started_at = self.overdue_at = INFINITY
        self.thread, self.process = PyThread_get_thread_ident(), current_process()

    def __init__(self, loop):
        self.loop, self.greenlet = loop, current_greenlet()

    @property
    def tasks(self):
        cdef list fresh = []
        with cython.critical_section(self):
            if self.lazy_tasks is None:
                self.lazy_tasks = fresh
            return self.lazy_tasks

    @property
    def waiting_for(self):
        cdef list fresh = []
        with cython.critical_section(self):
            if self.lazy_waiting_for is None:
                self.lazy_waiting_for = fresh
            return self.lazy_waiting_for

    @property
    def is_orphaned(self):
        """Whether it can never end, because it is a forked child's copy or its loop has stopped."""
        if self.process != current_process():
            return True
        return self.loop is not None and not self.loop.is_running()

    cpdef double start(self) noexcept:
        """Note that its first attempt begins, and return the time."""
        cdef double now = monotonic()
        self.started_at = now
        return now

    cdef void restart(self, object greenlet, double now) noexcept:
        """Use an empty flight again, for a load that this thread begins."""
        self.greenlet, self.started_at = greenlet, now
        self.thread, self.process = PyThread_get_thread_ident(), current_process()

    cdef void empty(self) noexcept:
        """For one that only its leader has seen, and who still holds all that it refers to."""
        self.value, self.error, self.decider, self.greenlet = nothing, None, None, None

    def seconds_until_overdue(self, double timeout):
        return self.started_at + timeout - monotonic()

    def retry(self, attempt, double timeout):
        """Return whether this further attempt is to be made, because the latest is overdue."""
        cdef dict fresh = {None: self.started_at}
        with cython.critical_section(self):
            if monotonic() < self.started_at + timeout:
                return False
            if self.lazy_attempts is None:
                self.lazy_attempts = fresh
            self.started_at = monotonic()
            self.lazy_attempts[attempt] = self.started_at
            return True

    cpdef bint leave(self, object attempt, bint is_first) except -1:
        """Note that an attempt is over, and return whether it is to call `end`. It may ask again.

        One that was interrupted leaves the flight to any others. Those may be overdue, so the
        waiters are woken.
        """
        with cython.critical_section(self):
            if self.decider is None:
                if self.lazy_attempts is not None:
                    self.lazy_attempts.pop(None if is_first else attempt, None)
                if self.lazy_attempts:
                    self.started_at = max(self.lazy_attempts.values())
                    if is_first:
                        self.thread = 0
                elif is_first or self.lazy_attempts is not None:
                    self.decider = attempt
            if self.decider is not None:
                return self.decider is attempt
        self.wake_all()
        return False

    cpdef bint decide(self, object attempt) noexcept:
        """Whether this attempt is the first to end. It may ask again."""
        with cython.critical_section(self):
            if self.decider is None:
                self.decider = attempt
            return self.decider is attempt

    def add_waker(self, wake):
        """Have a function called once it is over. It may also be called early, or again."""
        cdef dict fresh = {}
        with cython.critical_section(self):
            if self._wakers is None:
                self._wakers = fresh
            self._wakers[wake] = None
        if self.is_over:
            wake()

    def remove_waker(self, wake):
        if self._wakers is not None:
            self._wakers.pop(wake, None)

    cdef wake_all(self):
        if self._wakers is not None:
            for wake in list(self._wakers):
                call_quietly(wake)

    cpdef end(self):
        """Wake the waiters, and cancel the attempts that nobody needs now. It may be repeated."""
        with cython.critical_section(self):
            self.is_over = True
            tasks = self.lazy_tasks
        self.wake_all()
        if tasks is not None:
            for task in tasks[:]:
                if not task.done():
                    call_quietly(task.get_loop().call_soon_threadsafe, (task.cancel,))
        with cython.critical_section(self):
            _error = self.error  # let go of afterwards
            self.error = self.lazy_tasks = None  # whose tracebacks refer to this flight

    def depends_on(self, others):
        """Whether it is one of the others, or waits for one, directly or through more flights."""
        seen, waiting = set(), [self]
        while waiting:
            if (flight := waiting.pop()) not in seen and not flight.is_over:
                seen.add(flight)
                waiting += flight.waiting_for
        return not seen.isdisjoint(others)


cdef call_quietly(function, tuple arguments=()):
    try:
        function(*arguments)
    except RuntimeError:  # its loop is closed
        pass
