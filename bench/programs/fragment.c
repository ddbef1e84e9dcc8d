// fragment BLOCKS SIZE KEEP_ONE_IN SECONDS: leaves pages that each hold a few survivors.
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "stage.h"

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    size_t count = atol(argv[1]), size = atol(argv[2]), keep = atol(argv[3]);
    unsigned char **blocks = calloc(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = memset(malloc(size), i % 251, size);
    stage("full");
    for (size_t i = 0; i < count; i++)
        if (random() % keep) free(blocks[i]), blocks[i] = NULL;
    stage("sparse");
    for (clock_t end = clock() + atol(argv[4]) * CLOCKS_PER_SEC; clock() < end;)
        for (int i = 0; i < 1000; i++) free(memset(malloc(1000), 0, 1000));
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; blocks[i] && j < size; j++)
            if (blocks[i][j] != i % 251) return 1;
    stage("read");
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    free(blocks);
}
