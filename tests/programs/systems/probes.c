// Tests weak references, as programs do to learn whether the C library has threads or a newer function.
#include <stdio.h>

extern void pthread_cancel(void) __attribute__((weak));
extern void _Fork(void) __attribute__((weak));
extern void pidfd_spawn(void) __attribute__((weak));

int main(void) {
    printf("%d %d %d\n", !!pthread_cancel, !!_Fork, !!pidfd_spawn);
    printf("%d done\n", fileno(stdin));
}
