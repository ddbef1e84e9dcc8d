// Built twice: as a library that uses much static thread-local storage and loses a block, and as its host.
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef LIBRARY
// Nearly all the room that glibc keeps for libraries loaded late.
__thread __attribute__((tls_model("initial-exec"))) volatile char scratch[1400];

void work(void) {
    for (int i = 0; i < 100; i++) scratch[i] = malloc(40) != NULL; // lost
}
#else
int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        void *library = dlopen(argv[i], RTLD_NOW);
        if (!library) return puts(dlerror());
        if (i == 1) ((void (*)(void))dlsym(library, "work"))();
        if (i + 1 < argc) dlclose(library);
    }
}
#endif
