// Preloaded after jemalloc, whose profiler dumps on demand only when the program itself asks.
#include <pthread.h>
#include <signal.h>
#include <stddef.h>
#include <unistd.h>

#ifndef DUMP_EVERY
#define DUMP_EVERY 15
#endif

int mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size);

static void *dump(void *unused) {
    while (sleep(DUMP_EVERY) == 0) mallctl("prof.dump", NULL, NULL, NULL, 0);
    return unused;
}

__attribute__((constructor)) static void start(void) {
    sigset_t all, before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_create(&thread, NULL, dump, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}
