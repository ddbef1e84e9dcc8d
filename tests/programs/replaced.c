// Has a version of one function for Valgrind to run, as PHP does, and none of the other.
#include <stdlib.h>

static volatile int odd;

__attribute__((noipa)) void reads_on(const long *word) {
    if (*word & 1) odd++;
}

void _vgr00000ZU_NONE_reads_on(const long *word) {}

__attribute__((noipa)) void is_wrong(const long *word) {
    if (*word & 2) odd++; // wrong guilty
}

int main(void) {
    long *words = malloc(2 * sizeof *words);
    reads_on(&words[0]);
    is_wrong(&words[1]);
    free(words);
}
