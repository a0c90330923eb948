/* The calls behind allocator.pxd. They are only hints, so a failure is ignored. */
#ifndef HOTSET_ALLOCATOR_H
#define HOTSET_ALLOCATOR_H

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#ifndef MADV_POPULATE_WRITE /* from Linux 5.14 */
#define MADV_POPULATE_WRITE 23
#endif

static inline void raise_thresholds(size_t length) {
    static size_t highest;
    if (length > __atomic_load_n(&highest, __ATOMIC_RELAXED)) {
        __atomic_store_n(&highest, length, __ATOMIC_RELAXED);
        void *volatile block = malloc(length); /* volatile, or the compiler drops both calls */
        free(block);
    }
}

static inline void populate(uintptr_t start, size_t length) {
    madvise((void *)start, length, MADV_HUGEPAGE);
    madvise((void *)start, length, MADV_POPULATE_WRITE);
}

#endif
