// misread use-after-free|overflow|underflow OCCURRENCES: bad reads at one site, amid correct work at others.
#include <stdlib.h>
#include <string.h>

enum { SIZE = 48, OTHER_BLOCKS = 200000, NEIGHBOURS = 64 };

static void *volatile held[NEIGHBOURS];

static void work(long blocks) {
    for (long i = 0; i < blocks; i++) {
        free(held[i % NEIGHBOURS]);
        held[i % NEIGHBOURS] = malloc(16 + i % 100);
    }
}

int main(int argc, char **argv) {
    long occurrences = argc == 3 ? atol(argv[2]) : 0;
    if (occurrences < 1) return 2;
    int after_free = strcmp(argv[1], "use-after-free") == 0;
    long offset = strcmp(argv[1], "overflow") == 0 ? SIZE + 16 : -1;
    for (long i = 0; i < occurrences; i++) {
        work(OTHER_BLOCKS / occurrences + 1);
        volatile char *volatile block = calloc(1, SIZE);
        if (!after_free) (void)block[offset];
        free((void *)block);
        if (after_free) (void)block[0];
    }
}
