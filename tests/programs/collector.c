// Scans its stack as a conservative collector does, and reads the setting by which Ruby's is known.
#include <stdlib.h>

static volatile long marked;

__attribute__((noipa)) static void scan(const long *words, int count) {
    for (int i = 0; i < count; i++)
        if (words[i] == 0x5eed) marked++;
}

int main(void) {
    long frame[20];
    scan(frame, 20);
    return getenv("RUBY_GC_HEAP_FREE_SLOTS") != NULL;
}
