// A bump allocator that announces its blocks. `pool NAME SIZE` runs one case.
#include <heapwarden.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct pool {
    char *arena;
    size_t used;
};

static struct pool pool;
static char *volatile kept[100];

__attribute__((noinline)) static char *take(size_t size) {
    char *block = pool.arena + pool.used;
    pool.used += (size + 15) & ~15ul;
    heapwarden_pool_alloc(&pool, block, size);
    return block;
}

__attribute__((noinline)) static void give(char *block) {
    if (!heapwarden_pool_free(&pool, block)) puts("refused");
}

int main(int argc, char **argv) {
    size_t size = strtoul(argv[2], NULL, 10);
    pool.arena = calloc(1, 1 << 16);
    for (int i = 0; i < 100; i++) kept[i] = take(size); // allocated
    give(kept[99]);                                     // freed
    if (strstr(argv[1], "twice")) give(kept[99]);       // again
    if (strstr(argv[1], "inside")) give(kept[1] + 8);   // inside
    if (strstr(argv[1], "lose"))
        for (int i = 10; i < 20; i++) kept[i] = NULL;
    if (strstr(argv[1], "clear")) heapwarden_pool_clear(&pool);
    puts("done");
}
