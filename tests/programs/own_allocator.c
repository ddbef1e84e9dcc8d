// A program with a built-in allocator, as when jemalloc is linked in.
#include <stddef.h>
#include <string.h>

static _Alignas(16) char arena[1 << 22];
static size_t used;

void *malloc(size_t size) { return arena + (used += (size + 31) & ~15ul) - ((size + 31) & ~15ul); }
void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }
void free(void *block) {}

int main(void) { return !strdup("lost"); }
