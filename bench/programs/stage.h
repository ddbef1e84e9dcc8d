// Lets the benchmark look at the process: prints a line and waits for one. With no input it goes straight on.
#include <stdio.h>

static inline void stage(const char *name) {
    puts(name);
    fflush(stdout);
    getchar();
}
