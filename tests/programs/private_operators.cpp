// Built twice: as a library with operators of its own, like one linked with -static-libstdc++, and as its user.
#include <cstdlib>

#ifdef LIBRARY
void *operator new(size_t size) {
    void *block = malloc(size);
    if (!block) abort();
    return block;
}
void operator delete(void *block, size_t) noexcept { free(block); }

int *make() { return new int(1); }
void drop(int *number) { delete number; }
#else
int *make();
void drop(int *);

int main() {
    delete make();
    drop(new int(2));
}
#endif
