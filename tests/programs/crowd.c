// Exits with thousands of threads whose stacks lie in one mapping, each the only holder of a block.
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "lacks.h"

enum { THREADS = 2500, STACK = 32768 };

static void *hold(void *unused) {
    void *volatile block = malloc(8);
    pause();
    abort();
}

int main(void) {
    char *stacks = mmap(NULL, THREADS * STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int i = THREADS - 1; i >= 0; i--) {
        pthread_t thread;
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, stacks + i * STACK, STACK);
        if (pthread_create(&thread, &attributes, hold, NULL) != 0) LACKS("room for thousands of threads");
    }
}
