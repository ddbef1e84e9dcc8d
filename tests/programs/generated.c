// Loses a block 50 times a second, below a function without unwind tables that generated code has called.
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

// Both are `push rbp; mov rbp, rsp; call rdi; pop rbp; ret`, the generated one with the arguments moved along first.
static const unsigned char GENERATED[] = {0x55, 0x48, 0x89, 0xe5, 0x48, 0x87, 0xf7, 0xff, 0xd6, 0x5d, 0xc3};
__asm__(".text; untabled: push %rbp; mov %rsp, %rbp; call *%rdi; pop %rbp; ret");
void untabled(void (*)(void));

static void lose(void) { memset(malloc(2000), 1, 2000); }

int main(void) {
    void *code = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void (*generated)(void *, void *) = memcpy(code, GENERATED, sizeof GENERATED);
    dprintf(1, "ready %d\n", getpid());
    for (struct pollfd input = {0, POLLIN}; poll(&input, 1, 20) <= 0;) generated(untabled, lose); // outermost guilty
}
