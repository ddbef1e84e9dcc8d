// What people run under Valgrind: `habits CASE`.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

static char *volatile kept[2];

static void lose(void) {
    void **head = malloc(16); // head
    head[0] = malloc(32);
    kept[0] = (char *)malloc(100) + 50; // interior
    kept[1] = malloc(7);                // reachable
}

// Takes the pointers that `lose` left on the stack.
static void scrub(void) {
    volatile char bytes[4096];
    for (int i = 0; i < 4096; i++) bytes[i] = 0;
}

static void overflow(void) {
    char *block = malloc(10);
    block[10] = 1;
    free(block);
}

// One loop runs out of its block and over others, and a second reads what it wrote.
static void cascade(void) {
    char *blocks[8];
    for (int i = 0; i < 8; i++) blocks[i] = i % 2 ? calloc(16, 1) : calloc(1, 16);
    free(blocks[2]);
    for (int i = 0; i < 200; i++) blocks[0][i] = 0; // cause
    for (int i = 0; i < 200; i++) kept[0] += blocks[0][i];
    free(blocks[2]); // another bug
    for (int i = 0; i < 8; i++)
        if (i != 2) free(blocks[i]);
}

#define LOSE_FOUR(size) (malloc(size), malloc(size + 1), malloc(size + 2), malloc(size + 3))

int main(int argc, char **argv) {
    const char *name = argv[1];
    if (!strcmp(name, "recurse")) return main(argc, argv) + 1;
    puts(name);
    fflush(stdout);
    if (!strcmp(name, "lose")) lose();
    if (!strcmp(name, "overflow")) overflow();
    if (!strcmp(name, "cascade")) cascade();
    if (!strcmp(name, "many")) LOSE_FOUR(10), LOSE_FOUR(20), LOSE_FOUR(30);
    if (!strcmp(name, "crash")) *kept[0] = 1;
    if (!strcmp(name, "lose_and_crash")) lose(), scrub(), abort();
    if (!strcmp(name, "misfree")) free((char *)malloc(24) + 8);
    if (!strcmp(name, "fork") && (fork() == 0 || wait(NULL) < 0)) overflow();
    if (!strcmp(name, "spawn") && (fork() == 0 || wait(NULL) < 0)) execl(argv[0], argv[0], "overflow", NULL);
    if (!strcmp(name, "fill")) printf("%x\n", (kept[0] = malloc(1), VALGRIND_MAKE_MEM_DEFINED(kept[0], 1), *kept[0]));
    if (!strcmp(name, "ask")) {
        lose(), scrub();
        VALGRIND_PRINTF("step %d of <%s>\n", 1, "two");
        VALGRIND_DO_LEAK_CHECK;
    }
    if (!strcmp(name, "ask_in_vain")) {
        lose(), setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0});
        VALGRIND_DO_LEAK_CHECK;
    }
    if (!strcmp(name, "descriptors")) {
        open("/dev/null", O_RDONLY); // left open
        int copy = dup(1);
        close(copy); // closed
        close(copy);
        close(99);
    }
    scrub();
}
