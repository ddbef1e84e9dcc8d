// Passes blocks from malloc and from mallocx to the other interface, as jemalloc allows.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void *mallocx(size_t, int), *rallocx(void *, size_t, int);
void dallocx(void *, int), sdallocx(void *, size_t, int);
size_t sallocx(void *, int), xallocx(void *, size_t, size_t, int);

enum { ALIGNED_TO_256 = 8, ZEROED = 0x40 };

int main(void) {
    char *blocks[] = {calloc(100, 1), mallocx(100, ZEROED)};
    for (int i = 0; i < 2; i++) {
        char *block = strcpy(blocks[i], "kept");
        if (sallocx(block, 0) < 100 || xallocx(block, 101, 0, 0) < 100) return 1;
        block = rallocx(rallocx(block, 200, 0), 900, ALIGNED_TO_256 | ZEROED);
        if (strcmp(block, "kept") != 0 || block[899] != 0 || (uintptr_t)block % 256 != 0) return 2;
        sdallocx(block, 900, ALIGNED_TO_256);
    }
    dallocx(malloc(5), 0);
    free(mallocx(5, 0));
}
