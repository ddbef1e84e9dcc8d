// threads kept|passed THREADS BLOCKS: each thread fills batches of blocks and frees its own, or another thread's.
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BATCH = 256, SHELVES = 64, MOST_THREADS = 256 };

static _Atomic(long **) shared_shelves[SHELVES];
static atomic_long total;
static long batches;
static int passing;

static void consume(long **batch) {
    if (!batch) return;
    long sum = 0;
    for (int i = 0; i < BATCH; i++) sum += *batch[i], free(batch[i]);
    free(batch);
    total += sum;
}

static void *work(void *seed) {
    _Atomic(long **) own_shelves[SHELVES] = {0};
    _Atomic(long **) *shelves = passing ? shared_shelves : own_shelves;
    unsigned long random = (unsigned long)seed;
    for (long round = 0; round < batches; round++) {
        long **batch = malloc(BATCH * sizeof *batch);
        for (int i = 0; i < BATCH; i++) {
            random = random * 6364136223846793005 + 1442695040888963407;
            batch[i] = malloc(8 + (random >> 33) % 248);
            *batch[i] = i;
        }
        consume(atomic_exchange(&shelves[(random >> 40) % SHELVES], batch));
    }
    for (int i = 0; i < SHELVES; i++) consume(atomic_exchange(&shelves[i], NULL));
    return NULL;
}

int main(int argc, char **argv) {
    long count = argc == 4 ? atol(argv[2]) : 0;
    if (count < 1 || count > MOST_THREADS) return 2;
    passing = strcmp(argv[1], "passed") == 0;
    batches = atol(argv[3]) / BATCH / count;
    pthread_t threads[MOST_THREADS];
    for (long i = 0; i < count; i++)
        if (pthread_create(&threads[i], NULL, work, (void *)i)) return 1;
    for (long i = 0; i < count; i++) pthread_join(threads[i], NULL);
    printf("%ld\n", total);
}
