// Programs for testing the monitor. `sessions NAME SIZE` runs one; those that print "ready PID" then wait for input.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "old_glibc.h"

static size_t size;
static void *volatile kept;
char *forgotten[1 << 16];

static void ready(void) { dprintf(1, "ready %d\n", getpid()); }

// Returns at a line or at the end of input. An interrupted read is a failure: nothing here handles signals.
static void await_input(void) {
    char byte;
    if (read(0, &byte, 1) < 0) exit(9);
}

static void free_twice(void) {
    char *block = malloc(size); // twice allocated
    free(block);                // twice freed
    free(block);                // twice at
}

static void lose(void) {
    for (int i = 0; i < 100; i++) kept = malloc(size); // lost
    kept = malloc(1);
    free(kept);
}

static void lose_many(void) {
    for (int i = 0; i < 50000; i++) kept = malloc(size); // many lost
    kept = NULL;
}

static void nothing(void) { free(malloc(size)); }

static void wait_only(void) { ready(), await_input(); }

static void error_then_wait(void) { free_twice(), wait_only(); }

static void error_between_waits(void) { wait_only(), free_twice(), await_input(); }

static void lose_then_wait(void) { lose(), wait_only(); }

static void undumpable(void) { prctl(PR_SET_DUMPABLE, 0), lose_then_wait(); }

static void *outlive_main(void *unused) { return usleep(20000), lose_then_wait(), NULL; }

static void main_thread_ends(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, outlive_main, NULL);
    pthread_exit(NULL);
}

static void hoard_then_wait(void) {
    free_twice();
    for (int i = 0; i < 64; i++) forgotten[i] = memset(malloc(1 << 20), 1, 1 << 20); // hoarded
    wait_only();
}

static void flood(void) {
    char *block = malloc(size);
    for (int i = 0; i < 1000000; i++) free(block + 1);
    free(block);
}

// Every path through the two calls is a stack of its own.
static void branch(int depth) {
    if (depth == 0) return free_twice();
    branch(depth - 1);
    branch(depth - 1);
}

static void wait_then_many_errors(void) { wait_only(), branch(9); }

static void many_children(void) {
    for (int i = 0; i < 1500; i++) {
        if (fork() == 0) free_twice(), _exit(0);
        wait(NULL);
    }
}

static void crash(void) {
    *(volatile int *)kept = 1; // crash
}

static void give_up(void) {
    abort(); // abort
}

static void free_a_global(void) { free(&forgotten[2]); }

static void daemonise(void) {
    if (fork() || setsid() < 0 || fork()) _exit(0);
    ready();
    int null = open("/dev/null", O_RDWR);
    for (int fd = 0; fd < 3; fd++) dup2(null, fd);
    closefrom(3);
    for (int i = 0; i < 20000 && access("stop", F_OK) != 0; i++) usleep(5000);
    free_twice();
}

static void count(int signal) { dprintf(1, "got %d\n", signal); }

static void print_signals(void) {
    int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGUSR1, SIGRTMIN + 1, SIGRTMIN + 2};
    for (int i = 0; i < 6; i++) signal(signals[i], count);
    wait_only();
}

static void go_stale(void) {
    for (int i = 0; i < 1 << 14; i++) forgotten[i] = memset(malloc(200), 1, 200); // stale
    while (clock() < CLOCKS_PER_SEC) nothing();
    wait_only();
}

static void go_stale_between_waits(void) {
    for (int i = 0; i < 1 << 14; i++) forgotten[i] = memset(malloc(200), 1, 200);
    wait_only();
    for (clock_t end = clock() + CLOCKS_PER_SEC / 4; clock() < end;) nothing();
    dprintf(1, "later\n"), await_input();
}

static char *make_record(void) {
    return calloc(size, 1); // record
}

// The read comes long after the first blocks of the site, which are the ones that sampling favours.
static void late_read_after_free(void) {
    for (int i = 0; i < 300; i++) {
        char *record = make_record();
        free(record);
        if (i == 299) kept = (void *)(size_t)record[0]; // late read
    }
}

static void late_read_in_a_thread(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, (void *(*)(void *))late_read_after_free, NULL);
    pthread_join(thread, NULL);
}

// Here the write leaves a trace that is found without a guard.
static void late_write_after_free(void) {
    for (int i = 0; i < 300; i++) {
        char *record = make_record();
        free(record);
        if (i == 299) record[0] = 'x'; // late write
    }
}

static void many_live_blocks(void) {
    for (int i = 0; i < 2000; i++) forgotten[i] = malloc(size);
}

#define ENTRY(name) {#name, name}
static const struct {
    const char *name;
    void (*body)(void);
} ALL[] = {
    ENTRY(free_twice), ENTRY(lose), ENTRY(nothing), ENTRY(wait_only), ENTRY(error_then_wait),
    ENTRY(error_between_waits),
    ENTRY(lose_then_wait), ENTRY(undumpable), ENTRY(hoard_then_wait), ENTRY(flood), ENTRY(wait_then_many_errors),
    ENTRY(many_children), ENTRY(crash), ENTRY(give_up), ENTRY(free_a_global), ENTRY(daemonise), ENTRY(print_signals),
    ENTRY(go_stale), ENTRY(late_read_after_free), ENTRY(late_write_after_free), ENTRY(many_live_blocks),
    ENTRY(late_read_in_a_thread), ENTRY(main_thread_ends), ENTRY(go_stale_between_waits), ENTRY(lose_many),
};

int main(int argc, char **argv) {
    for (size_t i = 0; argc == 3 && i < sizeof ALL / sizeof *ALL; i++) {
        if (strcmp(ALL[i].name, argv[1]) != 0) continue;
        size = strtoul(argv[2], NULL, 10);
        ALL[i].body();
        dprintf(1, "done\n");
        return 0;
    }
    return 2;
}
