// A program without threads of its own, which runs a plugin.
#include <dlfcn.h>

int main(int count, char **arguments) {
    int (*run)(void) = dlsym(dlopen(arguments[count - 1], RTLD_NOW), "run");
    return run();
}
