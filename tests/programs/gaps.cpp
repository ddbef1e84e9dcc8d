// Programs that cannot be watched in full, and bugs that come after a limit.
#include <asm/prctl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

#ifdef OWN_OPERATORS
void *operator new(size_t size) { return malloc(size); }
void operator delete(void *block) noexcept { free(block); }
void operator delete(void *block, size_t) noexcept { free(block); }
#endif

static void *chain;

static void hoard(size_t blocks) {
    while (blocks--) {
        void **block = (void **)malloc(24);
        *block = chain;
        chain = block;
    }
}

// Calls `leaf` from 2^depth call stacks.
static void from_many_stacks(int depth, void (*leaf)()) {
    if (depth == 0) return leaf();
    from_many_stacks(depth - 1, leaf);
    from_many_stacks(depth - 1, leaf);
}

static long fork_by_hand() {
    long child;
    asm volatile("syscall" : "=a"(child) : "a"(SYS_fork) : "rcx", "r11", "memory");
    return child;
}

static void free_twice() {
    void *block = malloc(8);
    free(hide(block));
    free(block);
}

static void read_freed_blocks() {
    for (int i = 0; i < 200000; i++) {
        char *block = (char *)malloc(24);
        free(hide(block));
        hide(*(volatile char *)block);  // late read
    }
}

static void set_limit(int resource, rlim_t value) {
    rlimit limit{value, value};
    REQUIRE(setrlimit(resource, &limit) == 0);
}

static void announce_and_wait() {
    dprintf(1, "ready %d\n", getpid());
    getchar();
}

CASE(nothing) { delete hide(new int); }

CASE(waits) { announce_and_wait(); }

CASE(crash) { *hide((volatile char *)nullptr) = 1; }

CASE(one_error) { free_twice(); }

CASE(many_errors) { from_many_stacks(11, free_twice); }

CASE(crash_after_many_errors) {
    from_many_stacks(11, free_twice);
    *hide((volatile char *)nullptr) = 1;  // fatal
}

CASE(errors_while_the_monitor_is_stopped) {
    kill(getppid(), SIGSTOP);
    from_many_stacks(9, free_twice);
    kill(getppid(), SIGCONT);
}

CASE(no_descriptors) {
    hoard(1);
    set_limit(RLIMIT_NOFILE, 0);
}

CASE(waits_with_no_right_to_fork) {
    REQUIRE(setuid(65534) == 0);
    set_limit(RLIMIT_NPROC, 0);
    announce_and_wait();
}

CASE(a_deaf_thread) {
    static pthread_barrier_t deaf;
    auto block_everything = [](void *) -> void * {
        long all = -1, number = SYS_rt_sigprocmask;
        register long size asm("r10") = sizeof all;
        asm volatile("syscall" : "+a"(number) : "D"(SIG_BLOCK), "S"(&all), "d"(0), "r"(size) : "rcx", "r11", "memory");
        pthread_barrier_wait(&deaf);
        for (;;) pause();
    };
    pthread_t thread;
    pthread_barrier_init(&deaf, nullptr, 2);
    REQUIRE(pthread_create(&thread, nullptr, block_everything, nullptr) == 0);
    pthread_barrier_wait(&deaf);
}

CASE(children_at_once) {
    for (size_t i = 0; i < n; i++) {
        if (fork() != 0) continue;
        // Each stops itself, so that all have started before any ends.
        raise(SIGSTOP);
        _exit(0);
    }
    pid_t children[n];
    for (pid_t &child : children) child = waitpid(-1, nullptr, WUNTRACED);
    for (pid_t child : children) kill(child, SIGCONT), waitpid(child, nullptr, 0);
}

CASE(keeps_blocks) { hoard(n); }

CASE(late_read_after_long_lived_blocks) {
    from_many_stacks(3, [] { hoard(200000); });
    read_freed_blocks();
}

CASE(sets_gs) { syscall(SYS_arch_prctl, ARCH_SET_GS, 4096); }

CASE(sets_up_io_uring) {
    char parameters[120] = {};
    if (syscall(425, 1, parameters) < 0) LACKS("io_uring");
}

CASE(an_unknown_call) { syscall(999, 1, 2, 3); }

CASE(an_unknown_client_request) {
    long request[6] = {0x4d437fff}, result = 0;
    asm volatile("rolq $3, %%rdi; rolq $13, %%rdi; rolq $61, %%rdi; rolq $51, %%rdi; xchgq %%rbx, %%rbx"
                 : "+d"(result)
                 : "a"(request)
                 : "cc", "memory");
}

// Parent and child each make `n` bad frees.
CASE(a_raw_fork) {
    long child = fork_by_hand();
    for (size_t i = 0; i < n; i++) free_twice();
    if (child == 0) exit(0);
    REQUIRE(wait(nullptr) == child);
}

CASE(a_raw_exec_after_vfork) {
    const char *arguments[] = {"/bin/true", nullptr};
    if (vfork() == 0) syscall(SYS_execve, arguments[0], arguments, arguments + 1), _exit(1);
    REQUIRE(wait(nullptr) > 0);
}
