// Correct programs in circumstances that break other heap checkers. `tests/cases/clean.cpp` has more.
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <initializer_list>

#include "case.h"

static void churn(size_t n) {
    void *blocks[500];
    for (int round = 0; round < 20; round++) {
        for (size_t i = 0; i < 500; i++) REQUIRE(blocks[i] = hide(calloc(n + i, 1)));
        for (void *block : blocks) free(block);
    }
}

static void forbid(std::initializer_list<int> calls, unsigned action) {
    sock_filter filter[64] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
    unsigned short length = 1;
    for (int call : calls) {
        filter[length++] = BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, unsigned(call), 0, 1);
        filter[length++] = BPF_STMT(BPF_RET | BPF_K, action);
    }
    filter[length++] = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    sock_fprog program{length, filter};
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

CASE(a_sandbox_kills_for_unusual_calls) {
    forbid({SYS_ptrace, SYS_perf_event_open, SYS_process_vm_readv, SYS_userfaultfd, SYS_memfd_create, SYS_clone,
            SYS_clone3, SYS_fork, SYS_openat, SYS_open, SYS_socket},
           SECCOMP_RET_KILL_PROCESS);
    churn(n);
}

CASE(a_container_refuses_ptrace_and_perf) {
    forbid({SYS_ptrace, SYS_perf_event_open, SYS_process_vm_readv}, SECCOMP_RET_ERRNO | EPERM);
    churn(n);
}

CASE(the_title_is_written_over_the_environment) {
    for (char **variable = environ; *variable; variable++) memset(*variable, 'x', strlen(*variable));
    static char *none[] = {nullptr};
    environ = none;
    if (fork() == 0) churn(n), exit(0);
    int status;
    REQUIRE(wait(&status) > 0 && status == 0);
}

CASE(the_address_space_is_limited_midway) {
    rlimit limit{1 << 30, 1 << 30};
    REQUIRE(setrlimit(RLIMIT_AS, &limit) == 0);
    churn(n);
    REQUIRE(mmap(nullptr, 256 << 20, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
    void *large = hide(malloc(256 << 20));
    REQUIRE(large && !hide(malloc(2ul << 30)));
    free(large);
}

CASE(nearly_every_mapping_is_taken) {
    FILE *file = fopen("/proc/sys/vm/max_map_count", "r");
    size_t most;
    if (!file || fscanf(file, "%zu", &most) != 1 || most > 1 << 21) LACKS("a vm.max_map_count that can be reached");
    fclose(file);
    size_t pairs = (most - 1000) / 2;
    char *area = (char *)mmap(nullptr, pairs * 8192, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    for (size_t i = 0; i < pairs; i++) REQUIRE(mprotect(area + i * 8192, 4096, PROT_READ) == 0);
    churn(n);
    REQUIRE(mprotect(area + 4096, 4096, PROT_READ | PROT_EXEC) == 0);
}

CASE(restartable_sequences_stay_registered) {
    if (__rseq_size == 0) LACKS("rseq");
    churn(n);
    auto *area = (volatile rseq *)((char *)__builtin_thread_pointer() + __rseq_offset);
    REQUIRE(int(area->cpu_id) >= 0 && area->rseq_cs == 0);
}

CASE(threads_with_the_smallest_stacks) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    REQUIRE(pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN) == 0);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, &small, [](void *) -> void * { return free(hide(malloc(300000))), nullptr; }, nullptr) == 0);
    REQUIRE(pthread_join(thread, nullptr) == 0);
}

CASE(the_main_thread_ends_first) {
    pthread_t thread;
    pthread_create(&thread, nullptr, [](void *) -> void * { return usleep(20000), churn(8), puts("done"), nullptr; }, nullptr);
    pthread_exit(nullptr);
}

// The advice splits each block into several mappings, and the kernel can give up in the middle of moving those.
CASE(a_growing_block_keeps_its_contents) {
    size_t *words = nullptr, filled = 0;
    for (size_t count = 130000; count < 1 << 20; count += 20000 + n % 1000) {
        REQUIRE(words = hide((size_t *)realloc(words, count * 8)));
        for (size_t i = 0; i < filled; i += 100) REQUIRE(words[i] == ~i);
        for (; filled < count; filled++) words[filled] = ~filled;
        madvise((void *)(size_t(words + count / 2) & ~4095ul), 4096, MADV_RANDOM);
    }
    free(words);
}
