/* Whether the C stack is nearly used up.

   Before 3.12, CPython counts only Python's frames, and a call through a memoized function takes
   far more stack than one of those. Later versions guard the C stack themselves. */
#if defined(__linux__) && PY_VERSION_HEX < 0x030C0000
#include <pthread.h>

#define SPARE_STACK (128 * 1024) /* for the function itself, and for handling the error */

static __thread char *stack_end, *stack_warning = (char *)-1; /* it grows down */

static int look_at_stack(char *here) {
    pthread_attr_t attributes;
    size_t size = 0;
    if (stack_warning == (char *)-1) {
        if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
            pthread_attr_getstack(&attributes, (void **)&stack_end, &size);
            pthread_attr_destroy(&attributes);
        }
        stack_warning = stack_end + (size / 4 < SPARE_STACK ? size / 4 : SPARE_STACK);
    }
    return stack_end <= here && here < stack_warning; /* some coroutines have their own stacks */
}

static inline int is_stack_short(void) {
    char *here = __builtin_frame_address(0);
    return here < stack_warning && look_at_stack(here);
}
#else
#define is_stack_short() 0
#endif
