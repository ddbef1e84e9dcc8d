// A correct program that does everything at once, until its input ends: `stress SEED`.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define REQUIRE(holds) ((holds) ? (void)0 : (dprintf(2, "line %d: %s (%m)\n", __LINE__, #holds), _exit(3)))
enum { OWNERS = 2, BLOCKS = 40000, CHUNK = 1 << 19 };

static struct block { unsigned char *volatile bytes; unsigned size; unsigned char fill; } blocks[OWNERS][BLOCKS];
static atomic_int ending;
static atomic_long handled;
static unsigned seed;
static int ends[2];

static void verify(const struct block *block) {
    for (unsigned i = 0; block->bytes && i < block->size; i++) REQUIRE(block->bytes[i] == block->fill);
}

// Fills its part of the heap, thins it out and trims it.
static void *own_blocks(void *number) {
    struct block *own = blocks[(long)number];
    unsigned state = seed + (long)number;
    while (!ending) {
        for (struct block *block = own; block < own + BLOCKS; block++) {
            verify(block);
            if (block->bytes) continue;
            block->size = rand_r(&state) % 64 ? 200 : rand_r(&state) % 40000;
            block->fill = rand_r(&state);
            block->bytes = memset(malloc(block->size), block->fill, block->size);
        }
        for (struct block *block = own; block < own + BLOCKS; block++) {
            unsigned char *bytes = block->bytes;
            if (rand_r(&state) % 16) block->bytes = NULL, free(bytes);
        }
        malloc_trim(0);
        REQUIRE(mallinfo().arena != 0);
        REQUIRE(usleep(20000) == 0);
    }
    return NULL;
}

static void *send_counting(void *unused) {
    static unsigned char chunk[CHUNK];
    for (unsigned turn = 0; !ending; turn++) {
        memset(chunk, turn, CHUNK);
        struct iovec halves[] = {{chunk, CHUNK / 2}, {chunk + CHUNK / 2, CHUNK / 2}};
        ssize_t sent = turn % 3 == 0   ? write(ends[0], chunk, CHUNK)
                       : turn % 3 == 1 ? writev(ends[0], halves, 2)
                                       : syscall(SYS_sendto, ends[0], chunk, CHUNK, 0, 0, 0);
        REQUIRE(sent == CHUNK);
    }
    shutdown(ends[0], SHUT_WR);
    return NULL;
}

static void *receive_counting(void *unused) {
    static unsigned char chunk[CHUNK / 4];
    for (unsigned long part = 0;; part++) {
        ssize_t received = recv(ends[1], chunk, sizeof chunk, MSG_WAITALL);
        if (received == 0 && ending) return NULL;
        REQUIRE(received == sizeof chunk);
        for (size_t i = 0; i < sizeof chunk; i++) REQUIRE(chunk[i] == (unsigned char)(part / 4));
        REQUIRE(usleep(300) == 0);
    }
}

static void *wait_in_every_way(void *unused) {
    static char noise[1 << 18];
    int epoll = epoll_create1(0), random = open("/dev/urandom", O_RDONLY), word = 0;
    struct epoll_event event;
    sem_t never;
    sem_init(&never, 0, 0);
    while (!ending) {
        struct timespec short_time = {0, 2000000}, deadline;
        REQUIRE(nanosleep(&short_time, NULL) == 0);
        REQUIRE(poll(NULL, 0, 2) == 0);
        REQUIRE(epoll_wait(epoll, &event, 1, 2) == 0);
        REQUIRE(select(0, NULL, NULL, NULL, &(struct timeval){0, 2000}) == 0);
        REQUIRE(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &short_time) == -1 && errno == ETIMEDOUT);
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_nsec += deadline.tv_nsec < 990000000 ? 2000000 : 0;
        REQUIRE(sem_timedwait(&never, &deadline) == -1 && errno == ETIMEDOUT);
        REQUIRE(getrandom(noise, sizeof noise, 0) == sizeof noise);
        REQUIRE(read(random, noise, sizeof noise) == sizeof noise);
    }
    return NULL;
}

static int scribble(void *unused) {
    for (struct block *block = blocks[0]; block < blocks[0] + BLOCKS; block++)
        if (block->bytes && block->size) block->bytes[0] ^= 1;
    for (;;) asm volatile("syscall" : : "a"(SYS_exit_group), "D"(7) : "rcx", "r11", "memory");
}

static long fork_by_hand(void) {
    long child;
    asm volatile("syscall" : "=a"(child) : "a"(SYS_fork) : "rcx", "r11", "memory");
    return child;
}

// The child ends only after posix_spawn has unblocked SIGCHLD, which would otherwise interrupt another thread.
static pid_t spawn(void) {
    char *command[] = {"sh", "-c", "read line; exit 7", NULL};
    int input[2], child;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    REQUIRE(pipe2(input, O_CLOEXEC) == 0 && posix_spawn_file_actions_adddup2(&actions, input[0], 0) == 0);
    REQUIRE(posix_spawn(&child, "/bin/sh", &actions, NULL, command, environ) == 0);
    posix_spawn_file_actions_destroy(&actions), close(input[0]), close(input[1]);
    return child;
}

static pid_t start_child(unsigned way) {
    static char stack[1 << 16];
    pid_t (*fork_without_handlers)(void) = dlsym(RTLD_DEFAULT, "_Fork"), child;
    switch (way % 8) {
    case 0: return clone(scribble, stack + sizeof stack, CLONE_VFORK | SIGCHLD, NULL);
    case 1: return clone(scribble, stack + sizeof stack, SIGCHLD, NULL);
    case 2: return spawn();
    case 3:
        if ((child = vfork()) == 0) _exit(7);
        return child;
    case 4: child = fork_by_hand(); break;
    case 5: child = syscall(SYS_fork); break;
    case 6: child = fork_without_handlers ? fork_without_handlers() : fork(); break;
    default: child = fork();
    }
    return child ? child : scribble(NULL);
}

static void *fork_in_every_way(void *unused) {
    for (unsigned state = seed; !ending;) {
        int status;
        pid_t child = start_child(rand_r(&state));
        REQUIRE(child > 0 && wait(&status) == child && WIFEXITED(status) && WEXITSTATUS(status) == 7);
        REQUIRE(wait(NULL) == -1 && errno == ECHILD);
        REQUIRE(usleep(20000) == 0);
    }
    return NULL;
}

static void count_signal(int number) { handled++; }

static void *take_signals(void *signals) {
    pthread_sigmask(SIG_UNBLOCK, signals, NULL);
    while (!ending) {
        long before = handled;
        free(malloc(before % 300));
        REQUIRE(raise(SIGUSR1) == 0 && handled > before);
        REQUIRE(usleep(1000) == 0 || errno == EINTR);
    }
    return NULL;
}

int main(int argc, char **argv) {
    static sigset_t signals;
    seed = atoi(argv[1]);
    sigaddset(&signals, SIGUSR1), sigaddset(&signals, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    signal(SIGUSR1, count_signal), signal(SIGALRM, count_signal);
    ualarm(3000, 3000);
    socketpair(AF_UNIX, SOCK_STREAM, 0, ends);
    void *(*jobs[])(void *) = {own_blocks, own_blocks, send_counting, receive_counting, wait_in_every_way, fork_in_every_way, take_signals};
    pthread_t threads[7];
    for (long i = 0; i < 7; i++) pthread_create(&threads[i], NULL, jobs[i], i < OWNERS ? (void *)i : &signals);
    dprintf(1, "ready %d\n", getpid());
    REQUIRE(read(0, &(char){0}, 1) == 0);
    ending = 1;
    for (int i = 0; i < 7; i++) pthread_join(threads[i], NULL);
    for (int i = 0; i < OWNERS * BLOCKS; i++) verify(&blocks[i / BLOCKS][i % BLOCKS]);
    return 0;
}
