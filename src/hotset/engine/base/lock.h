/* Robust, process-shared mutexes, and sleeping until another process has news. */
#ifndef HOTSET_LOCK_H
#define HOTSET_LOCK_H

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static inline int mutex_create(pthread_mutex_t *mutex) {
    pthread_mutexattr_t attributes;
    int error = pthread_mutexattr_init(&attributes);
    if (!error) error = pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    if (!error) error = pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    if (!error) error = pthread_mutex_init(mutex, &attributes);
    pthread_mutexattr_destroy(&attributes);
    return error;
}

static inline int mutex_lock_within(pthread_mutex_t *mutex, long nanoseconds) {
    struct timespec limit;
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_nsec += nanoseconds;
    limit.tv_sec += limit.tv_nsec / 1000000000;
    limit.tv_nsec %= 1000000000;
    return pthread_mutex_timedlock(mutex, &limit);
}

/* A sleeper sets the flag, looks for news once more, and only then sleeps. */
static inline void sleep_on(uint32_t *flag, long nanoseconds) {
    struct timespec limit = {nanoseconds / 1000000000, nanoseconds % 1000000000};
    syscall(SYS_futex, flag, FUTEX_WAIT, 1, &limit, NULL, 0);
}

static inline void wake_sleepers(uint32_t *flag) {
    if (__atomic_exchange_n(flag, 0, __ATOMIC_SEQ_CST))
        syscall(SYS_futex, flag, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

#endif
