// blocks COUNT SIZE: a list of blocks from four sites, with a stage before and after, still reachable at exit.
#include <stdlib.h>
#include <string.h>

#include "stage.h"

static void *volatile head;

static inline void push(void **block, size_t size) {
    if (!block) exit(1);
    memset(block, 1, size);
    *block = head;
    head = block;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    size_t count = atol(argv[1]), size = atol(argv[2]);
    if (size < sizeof head) return 2;
    stage("empty");
    for (size_t i = 0; i < count; i += 4) {
        push(malloc(size), size);
        push(malloc(size), size);
        push(malloc(size), size);
        push(malloc(size), size);
    }
    stage("full");
}
