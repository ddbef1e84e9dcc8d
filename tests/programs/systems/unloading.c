// One thread loads and unloads a library, while another allocates from generated code, whose address is in no library
// and so is searched for every time.
#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static atomic_bool done;

static void *reload(void *path) {
    for (int i = 0; i < 1000; i++) dlclose(dlopen(path, RTLD_NOW));
    done = 1;
    return NULL;
}

int main(int count, char **arguments) {
    enum { STUBS = 1 << 14 };
    // push %rax; call *%rsi; pop %rcx; ret
    static const unsigned char stub[8] = {0x50, 0xff, 0xd6, 0x59, 0xc3};
    char *code = mmap(NULL, STUBS * sizeof stub, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < STUBS; i++) memcpy(code + i * sizeof stub, stub, sizeof stub);
    pthread_t thread;
    pthread_create(&thread, NULL, reload, arguments[count - 1]);
    for (unsigned i = 0; !done; i++) {
        void *(*allocate)(size_t, void *) = (void *)(code + i % STUBS * sizeof stub);
        free(allocate(24, malloc));
    }
    return pthread_join(thread, NULL);
}
