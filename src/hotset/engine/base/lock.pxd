"""A mutex that works across processes, outlives its holder, and is never waited on for ever."""

from libc.stdint cimport uint32_t

from hotset.engine.base.clock cimport NS_PER_MS, coarse_monotonic_ms
from hotset.engine.base.machine cimport spin_pause
from hotset.engine.base.wheel cimport Time


cdef extern from "hotset/engine/base/lock.h" nogil:
    ctypedef struct Mutex "pthread_mutex_t":
        pass
    const int EOWNERDEAD
    int mutex_create(Mutex* mutex)
    int mutex_lock_within(Mutex* mutex, long nanoseconds)
    int pthread_mutex_trylock(Mutex* mutex)
    int pthread_mutex_consistent(Mutex* mutex)
    int unlock "pthread_mutex_unlock" (Mutex* mutex)
    void sleep_on(uint32_t* flag, long nanoseconds)
    void wake_sleepers(uint32_t* flag)

cdef enum:
    # A shard is held for far less time than a sleep and a wake-up take.
    SPINS = 100
    # Waiting in slices survives a change of the system's clock, and a wake-up that went
    # to a waiter who was then killed or stopped.
    SLICE_MS = 20


cdef inline bint acquired(Mutex* mutex, int error) noexcept nogil:
    if error == EOWNERDEAD:
        # Whether the holder left damage is for the shard's dirty mark to say.
        pthread_mutex_consistent(mutex)
        return True
    return error == 0


cdef inline bint try_lock(Mutex* mutex) noexcept nogil:
    return acquired(mutex, pthread_mutex_trylock(mutex))


cdef inline bint lock_briefly(Mutex* mutex) noexcept nogil:
    """Keep trying for a few microseconds, without sleeping."""
    for _ in range(SPINS):
        if try_lock(mutex):
            return True
        spin_pause()
    return False


cdef inline bint lock_before(Mutex* mutex, Time limit) noexcept nogil:
    """Waits for at least one slice."""
    while not acquired(mutex, mutex_lock_within(mutex, SLICE_MS * NS_PER_MS)):
        if coarse_monotonic_ms() >= limit:
            return False
    return True
