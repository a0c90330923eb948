/* Code compiled with -fsanitize-coverage=trace-pc calls this on entering each basic block. */
#include <signal.h>

long steps_to_live;

void __sanitizer_cov_trace_pc(void) {
    if (steps_to_live > 0 && --steps_to_live == 0) raise(SIGKILL);
}
