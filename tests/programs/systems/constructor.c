// A threaded library whose constructor has a bug, and whose fork handlers wait for a thread that allocates.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void *allocate(void *unused) {
    void *volatile block = malloc(100000);
    free(block);
    return unused;
}

static void before_fork(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, allocate, NULL);
    pthread_join(thread, NULL);
}

__attribute__((constructor)) static void construct(void) {
    pthread_atfork(before_fork, NULL, NULL);
    if (fork() == 0) _exit(0);
    wait(NULL);
    puts("forked");
    volatile char *block = malloc(10);
    block[10] = 1;
    free((void *)block);
}
