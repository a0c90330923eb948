/* A cheap monotonic time in microseconds, which may lag; or -1 where there is none. */
#include <stdint.h>
#include <time.h>

static inline int64_t coarse_microseconds(void) {
#ifdef __linux__
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &time);
    return time.tv_sec * (int64_t)1000000 + time.tv_nsec / 1000;
#else
    return -1;
#endif
}
