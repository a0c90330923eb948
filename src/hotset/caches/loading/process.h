/* The id of this process, without a system call. */
#ifdef _WIN32
#include <process.h>
#define current_process _getpid
static void follow_forks(void) {}
#else
#include <pthread.h>
#include <unistd.h>

static long known_process;

static void note_process(void) { known_process = getpid(); }

static inline long current_process(void) { return known_process; }

/* Python's own hooks are not run when a server such as uWSGI forks in C. */
static void follow_forks(void) {
    note_process();
    pthread_atfork(NULL, NULL, note_process);
}
#endif
