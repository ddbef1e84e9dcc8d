// Preloaded into a one-process nginx, which calls writev once for each reply.
// It keeps a record of each request on a list, and forgets to drop one in a hundred. It also has a cache in real use.
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef FIXED
#define FIXED 0
#endif

struct record {
    struct record *next;
    char text[400];
};

static struct record *volatile records;
static char *volatile cache[HOT_BLOCKS];
static unsigned long requests;

__attribute__((noinline)) void remember_request(void) {
    struct record *record = calloc(1, sizeof *record);
    record->next = records;
    records = record;
}

__attribute__((noinline)) void use_cache(void) {
    char *volatile *entry = &cache[requests % HOT_BLOCKS];
    if (!*entry) *entry = malloc(HOT_SIZE);
    memset(*entry, 1, HOT_SIZE);
}

ssize_t writev(int file, const struct iovec *parts, int count) {
    remember_request();
    use_cache();
    if (++requests % 100 != 0 || FIXED) {
        struct record *done = records;
        records = done->next;
        free(done);
    }
    return syscall(SYS_writev, file, parts, count);
}
