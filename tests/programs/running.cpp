// Processes to attach to. Each says "ready PID", and goes on for each line of its input until that ends.
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <thread>
#include <vector>

#include "case.h"

static void ready() { printf("ready %d\n", getpid()), fflush(stdout); }

// Calls `work` for each line, and says so.
template <class Work> static void serve(Work work) {
    ready();
    for (int line = 1; getchar() != EOF; line++) work(), printf("served %d\n", line), fflush(stdout);
}

OPAQUE static void lose(size_t size) {
    for (int i = 0; i < 10; i++) *hide((char *)malloc(size)) = 'l'; // lost
}

CASE(leaks) {
    lose(n + 1);
    // A pointer that was put aside is not one that the loader bound.
    void (*release)(void *) = hide(free);
    char *old = strdup("from before"), *previous = strdup("so is this");
    serve([&] {
        lose(n);
        old = (char *)realloc(old, 100000);
        REQUIRE(strcmp(old, "from before") == 0);
        release(previous);
        previous = hide((char *)malloc(n));
        if (fork() == 0) free(previous), _exit(!hide(malloc(n + 2)));
        int status;
        REQUIRE(wait(&status) > 0 && status == 0);
    });
    free(old), free(previous);
}

// The second block of the site that has overflowed stays, and so does the watchpoint on it.
CASE(overflows_once) {
    static char *kept;
    serve([&] {
        for (int round = 0; round < hide(2); round++) {
            kept = hide((char *)malloc(n));
            if (round == 0) kept[n] = 'x', free(hide(kept));
        }
    });
}

// No thread ever waits. Each checks its own blocks, its errno and its vector registers.
CASE(busy) {
    static std::atomic<bool> stop;
    static std::atomic<char *> passed[64];
    auto churn = [](unsigned seed) {
        sigset_t all;
        sigfillset(&all), pthread_sigmask(SIG_BLOCK, &all, nullptr);
        for (double sum = 0, count = 0; !stop; count++) {
            size_t size = 9 + rand_r(&seed) % 3000;
            char *block = (char *)memset(size % 2 ? malloc(size) : aligned_alloc(64, size), size % 64, size);
            if (char *other = passed[size % 64].exchange(block)) {
                REQUIRE((other = (char *)realloc(other, size + 99))[8] == size % 64);
                free(other);
            }
            errno = seed % 100;
            for (int i = 0; i < 20; i++) sum += hide(1);
            REQUIRE(sum == 20 * (count + 1) && *hide(&errno) == seed % 100);
        }
    };
    signal(SIGUSR1, [](int) { stop = true; });
    std::vector<std::thread> threads;
    for (unsigned seed = 0; seed < 3; seed++) threads.emplace_back(churn, seed);
    ready();
    for (size_t size = 1; !stop; size = size % 999 + 1) free(hide(malloc(size)));
    for (auto &thread : threads) thread.join();
    for (auto &block : passed) free(block);
}

// Calls that the kernel would fail or cut short at any stop.
CASE(blocked) {
    static int ends[2];
    static char buffer[1 << 20];
    REQUIRE(pipe(ends) == 0);
    std::thread writer([] { REQUIRE(write(ends[1], buffer, sizeof buffer) == sizeof buffer); });
    std::thread waiter([] {
        int set = epoll_create1(0);
        epoll_event event = {EPOLLIN};
        REQUIRE(epoll_ctl(set, EPOLL_CTL_ADD, 0, &event) == 0 && epoll_wait(set, &event, 1, -1) == 1);
    });
    usleep(50000);
    ready();
    waiter.join();
    for (size_t left = sizeof buffer; left > 0;) left -= read(ends[0], buffer, left);
    writer.join();
}

CASE(fragmented) {
    std::thread([] {
        static char *blocks[40000];
        for (char *&block : blocks) block = (char *)memset(malloc(1000), 1, 1000);
        for (int i = 0; i < 40000; i++)
            if (i % 4) free(hide(blocks)[i]);
    }).join();
    serve([] {});
}

// Its filter kills it for the system call numbered `n`.
CASE(sandboxed) {
    sock_filter code[] = {BPF_STMT(BPF_LD | BPF_ABS, 0), BPF_JUMP(BPF_JMP | BPF_JEQ, (unsigned)n, 0, 1),
                          BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
    sock_fprog filter = {4, code};
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
    serve([] { lose(24); });
}
