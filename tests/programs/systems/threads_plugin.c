// Loses a block in a thread that ends, cancels another, and waits with a third until its input ends.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void *lose(void *unused) {
    void *volatile blocks[64];
    for (int i = 0; i < 64; i++) blocks[i] = malloc(40); // lost
    return unused;
}

static void *hold(void *unused) {
    void *volatile block = malloc(40);
    while (getchar() != EOF) {}
    free(block);
    return unused;
}

static void *idle(void *unused) {
    for (;;) pause();
}

int run(void) {
    pthread_t loser, holder, idler;
    void *result;
    pthread_create(&holder, NULL, hold, NULL);
    pthread_create(&idler, NULL, idle, NULL);
    pthread_create(&loser, NULL, lose, NULL);
    pthread_join(loser, NULL);
    pthread_cancel(idler);
    pthread_join(idler, &result);
    dprintf(1, "ready %d\n", getpid());
    pthread_join(holder, NULL);
    return result != PTHREAD_CANCELED;
}
