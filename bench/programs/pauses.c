// pauses BLOCKS SIZE LOST: builds a tree, loses some blocks, prints its pid and keeps working.
// For each line of input it prints the longest pause since the last one, in milliseconds.
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

struct node { struct node *left, *right; };
static struct node *volatile root;
static void *volatile last;

static struct node *tree(size_t count, size_t size) {
    if (count == 0) return NULL;
    struct node *node = calloc(1, size);
    node->left = tree(count / 2, size);
    node->right = tree(count - 1 - count / 2, size);
    return node;
}

static double milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int main(int argc, char **argv) {
    if (argc != 4 || atol(argv[2]) < (long)sizeof *root) return 2;
    root = tree(atol(argv[1]), atol(argv[2]));
    for (long i = atol(argv[3]); i > 0; i--) last = calloc(1, 40);
    last = NULL;
    dprintf(1, "%d\n", getpid());
    struct pollfd input = {0, POLLIN, 0};
    for (double before = milliseconds(), longest = 0;;) {
        free(malloc(64));
        int asked = poll(&input, 1, 1) > 0;
        double now = milliseconds();
        if (now - before > longest) longest = now - before;
        before = now;
        if (!asked) continue;
        char line;
        if (read(0, &line, 1) != 1) return 0;
        dprintf(1, "%f\n", longest);
        longest = 0;
    }
}
