// Correct programs that a careless tool would harm or accuse, and bugs that it would hang on. Those whose name starts
// with `serving` wait for their input to end, while snapshots are taken, and those with `set_up` need flags or files.
#include <dlfcn.h>
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <ctime>
#include <thread>
#include <utility>

#include "case.h"

constexpr int BLOCKS = 200000, MSEAL = 462;
static char *blocks[BLOCKS], *volatile kept;

static void make_sparse_heap() {
    for (char *&block : blocks) block = (char *)memset(malloc(100), 'p', 100);
    for (char *&block : blocks)
        if (rand() % 20) free(std::exchange(block, nullptr));
    malloc_trim(0);
}

static int scribble(void *) {
    for (char *block : blocks)
        if (block) *block = 'c';
    _exit(0);
}

static void require_unchanged() {
    REQUIRE(wait(nullptr) > 0);
    for (char *block : blocks) REQUIRE(!block || *block == 'p');
}

static void become_ready() { printf("ready %d\n", getpid()), fflush(stdout); }

CASE(a_child_from_clone_has_its_own_blocks) {
    static char stack[1 << 16];
    make_sparse_heap();
    clone(scribble, stack + sizeof stack, CLONE_VFORK | SIGCHLD, nullptr);
    require_unchanged();
}

CASE(a_child_from_a_bare_instruction_has_its_own_blocks) {
    long child;
    make_sparse_heap();
    asm volatile("syscall" : "=a"(child) : "a"(SYS_fork) : "rcx", "r11", "memory");
    if (child == 0) scribble(nullptr);
    require_unchanged();
}

// The only pointer to a block lies in a page that cannot be read.
static char *protected_holder() {
    auto page = (char **)aligned_alloc(4096, 8192);
    page[5] = (char *)malloc(40);
    REQUIRE(mprotect(page, 8192, PROT_NONE) == 0);
    return (char *)page;
}

CASE(a_sealed_page_holds_a_pointer) {
    kept = protected_holder();
    if (syscall(MSEAL, kept, 8192, 0) != 0) LACKS("mseal");
}

CASE(a_protected_page_stays_so_after_a_failed_exec) {
    kept = (char *)aligned_alloc(4096, 100);
    REQUIRE(mprotect(kept, 4096, PROT_NONE) == 0);
    REQUIRE(execl("/", "/", nullptr) == -1);
    REQUIRE(write(open("/proc/self/comm", O_WRONLY), kept, 1) == -1 && errno == EFAULT);
    REQUIRE(mprotect(kept, 4096, PROT_READ | PROT_WRITE) == 0);
}

OPAQUE static void install_signal_stack() {
    stack_t stack = {.ss_sp = malloc(65536), .ss_flags = 0, .ss_size = 65536};
    REQUIRE(sigaltstack(&stack, nullptr) == 0);
    *(void *volatile *)&stack.ss_sp = nullptr;
}

OPAQUE static void leave_with_epoll_and_a_timer() {
    int ends[2];
    epoll_event event = {.events = EPOLLIN, .data = {.ptr = malloc(48)}};
    REQUIRE(pipe(ends) == 0 && epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], &event) == 0);
    explicit_bzero(&event, sizeof event);
    if (access("/proc/self/timers", R_OK) != 0) return;
    int timer;
    sigevent notice = {.sigev_value = {.sival_ptr = malloc(56)}, .sigev_signo = SIGUSR1, .sigev_notify = SIGEV_SIGNAL};
    REQUIRE(syscall(SYS_timer_create, CLOCK_MONOTONIC, &notice, &timer) == 0);
    explicit_bzero(&notice, sizeof notice);
}

static void leave_pointers_with_the_kernel() {
    static volatile bool installed;
    install_signal_stack();
    leave_with_epoll_and_a_timer();
    std::thread([] { install_signal_stack(), installed = true, pause(); }).detach();
    while (!installed) usleep(100);
}

CASE(the_kernel_holds_the_only_pointers) { leave_pointers_with_the_kernel(); }

// glibc unmaps a block this large when it is freed, and all that was set on its pages goes with it.
constexpr size_t MAPPED = 1 << 20;

static long kibibytes(const char *format) {
    char line[256];
    long found = -1;
    FILE *status = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, status)) sscanf(line, format, &found);
    return fclose(status), found;
}

static void use_pages_again() {
    for (int i = 0; i < 64; i++) blocks[i] = (char *)memset(hide(malloc(MAPPED / 4)), 'p', MAPPED / 4);
}

CASE(a_stack_is_freed_with_its_guard_pages) {
    char *stack = (char *)valloc(MAPPED);
    REQUIRE(mprotect(stack, 4096, PROT_NONE) == 0 && mprotect(stack + MAPPED / 2, 4096, PROT_READ) == 0);
    free(stack);
    use_pages_again();
}

CASE(a_secret_is_freed_while_locked_and_kept_from_a_child) {
    char *secret = (char *)valloc(MAPPED);
    REQUIRE(madvise(secret, MAPPED / 2, MADV_WIPEONFORK) == 0 && mlock(secret + 8192, 8192) == 0);
    REQUIRE(madvise(secret + MAPPED / 2, MAPPED / 2, MADV_DONTFORK) == 0);
    free(secret);
    use_pages_again();
    REQUIRE(kibibytes("VmLck: %ld") == 0);
    int status;
    if (fork() == 0) {
        for (int i = 0; i < 64; i++) REQUIRE(blocks[i][0] == 'p');
        _exit(0);
    }
    REQUIRE(wait(&status) > 0 && status == 0);
}

CASE(set_up_all_memory_locked) {
    auto untouched = [] { return mmap(nullptr, MAPPED, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); };
    unsigned char present[2];
    void *before = untouched();
    REQUIRE(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    REQUIRE(mincore(before, 1, present) == 0 && mincore(untouched(), 1, present + 1) == 0 && present[0] && present[1]);
    REQUIRE(kibibytes("RssShmem: %ld") < 4096);
}

CASE(a_buffer_is_discarded_up_to_its_last_byte) {
    char *buffer = (char *)memset(valloc(MAPPED + n), 1, MAPPED + n);
    REQUIRE(madvise(buffer, MAPPED + n, MADV_DONTNEED) == 0);
    free(buffer);
}

// Too small for the frame of a signal on a recent processor, but the program never takes one there.
OPAQUE static void install_tiny_signal_stack() {
    stack_t stack = {.ss_sp = malloc(2048), .ss_flags = 0, .ss_size = 2048}, seen;
    if (sigaltstack(&stack, nullptr) != 0) return free(stack.ss_sp);
    REQUIRE(sigaltstack(nullptr, &seen) == 0 && seen.ss_sp == stack.ss_sp && seen.ss_size == 2048 && !seen.ss_flags);
    explicit_bzero(&stack, sizeof stack), explicit_bzero(&seen, sizeof seen);
}

CASE(a_thread_holds_a_tiny_signal_stack) {
    static volatile bool installed;
    install_tiny_signal_stack();
    std::thread([] { install_tiny_signal_stack(), installed = true, pause(); }).detach();
    while (!installed) usleep(100);
}

// use-after-free: run guard
CASE(a_jump_into_a_freed_block) {
    kept = (char *)malloc(n);  // allocated
    free(kept);
    ((void (*)())kept)();
    fence();
}

CASE(serving_as_a_subreaper) {
    static volatile int children_ended;
    signal(SIGCHLD, [](int) { children_ended = 1; });
    REQUIRE(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    leave_pointers_with_the_kernel();
    kept = protected_holder();
    become_ready();
    REQUIRE(getchar() == EOF);
    REQUIRE(waitpid(-1, nullptr, WNOHANG | __WALL) == -1 && errno == ECHILD && !children_ended);
}

// The kernel drops an ignored signal only if the first thread does not block it. Otherwise it wakes another.
CASE(serving_while_ignored_signals_arrive) {
    static int ends[2];
    signal(SIGHUP, SIG_IGN);
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0);
    pid_t parent = getpid();
    if (fork() == 0) {
        close(ends[1]);
        for (char byte; read(ends[0], &byte, 1) != 0; usleep(20)) kill(parent, SIGWINCH), kill(parent, SIGHUP);
        _exit(0);
    }
    std::thread([] {
        epoll_event event;
        REQUIRE(epoll_wait(epoll_create1(0), &event, 1, -1) > 0);
    }).detach();
    usleep(50000);
    become_ready();
    REQUIRE(getchar() == EOF && close(ends[1]) == 0 && wait(nullptr) > 0);
}

// As Boehm's collector does: threads are suspended wherever they are, and meanwhile it maps memory.
CASE(serving_with_a_collector_that_suspends_threads) {
    static sem_t answers;
    static volatile int collections;
    struct sigaction suspend = {};
    suspend.sa_handler = [](int) {
        int seen = collections;
        sigset_t all_but_resume;
        sigfillset(&all_but_resume), sigdelset(&all_but_resume, SIGXCPU);
        sem_post(&answers);
        while (seen == collections) sigsuspend(&all_but_resume);
        sem_post(&answers);
    };
    sigfillset(&suspend.sa_mask), sem_init(&answers, 0, 0);
    sigaction(SIGPWR, &suspend, nullptr), signal(SIGXCPU, [](int) {});
    pthread_t threads[2];
    auto allocate = [](void *) -> void * {
        for (unsigned i = 0;; i++) free(hide(malloc(i % 97 ? 20000 : 2 * MAPPED)));
    };
    for (pthread_t &thread : threads) REQUIRE(pthread_create(&thread, nullptr, allocate, nullptr) == 0);
    auto tell_all = [&](int number) {
        for (pthread_t thread : threads) pthread_kill(thread, number);
        for (int left = 2; left > 0;) left -= sem_wait(&answers) == 0;
    };
    become_ready();
    for (pollfd input = {0, POLLIN, 0}; collections < 30 || poll(&input, 1, 0) == 0; usleep(300)) {
        tell_all(SIGPWR);
        munmap(mmap(nullptr, 2 * MAPPED, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 2 * MAPPED);
        usleep(1000);
        collections = collections + 1;
        tell_all(SIGXCPU);
    }
}

// Every call goes through one instruction, as cancellable ones do from glibc 2.41 on.
extern "C" long shared_call(long number, long a, long b, long c);
asm(".text; shared_call: mov %rdi, %rax; mov %rsi, %rdi; mov %rdx, %rsi; mov %rcx, %rdx; syscall; ret");

CASE(serving_through_one_instruction) {
    static int ends[2];
    static char byte, chunk[1 << 20];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    std::thread([] { REQUIRE(shared_call(SYS_write, ends[0], (long)chunk, sizeof chunk) > 0), pause(); }).detach();
    std::thread([] { REQUIRE(shared_call(SYS_poll, 0, 0, -1) == 0); }).detach();
    usleep(50000);
    become_ready();
    REQUIRE(shared_call(SYS_read, 0, (long)&byte, 1) == 0);
    REQUIRE(recv(ends[0], &byte, 1, MSG_DONTWAIT) == -1 && errno == EAGAIN);
}

// Run with a path for the library built from thread_local.c in THREAD_LOCAL.
CASE(set_up_floats_for_a_library_with_tls_descriptors) {
    using Weigh = double (*)(double, double, double, double, double, double, double, double);
    auto weigh = (Weigh)dlsym(dlopen(getenv("THREAD_LOCAL"), RTLD_NOW), "weigh");
    REQUIRE(weigh(1, 2, 4, 8, 16, 32, 64, 128) == 252);
    std::thread([=] { REQUIRE(weigh(1, 2, 4, 8, 16, 32, 64, 128) == 252); }).join();
}

OPAQUE static void branch(unsigned path, int depth) {
    if (depth == 0) return free(hide(malloc(24))), fence();
    switch (path % 4) {
    case 0: return branch(path / 4, depth - 1), hide(0), fence();
    case 1: return branch(path / 4, depth - 1), hide(1), fence();
    case 2: return branch(path / 4, depth - 1), hide(2), fence();
    default: return branch(path / 4, depth - 1), hide(3), fence();
    }
}

OPAQUE static void lose_early() { hide(malloc(111)), fence(); }  // lost early
OPAQUE static void lose_late() { hide(malloc(222)), fence(); }   // lost late

CASE(set_up_more_stacks_than_the_table_holds) {
    for (int i = 0; i < 5; i++) lose_early();
    for (unsigned path = 0; path < 700000; path++) branch(path, 10);
    for (int i = 0; i < 5; i++) lose_late();
}

CASE(set_up_watched_pages_that_the_kernel_reclaims_as_usual) {
    for (char *&block : blocks) block = (char *)memset(malloc(100), 'p', 100);
    while (clock() < CLOCKS_PER_SEC / 2) free(hide(malloc(rand() % 5000)));
    long hinted = 0, size = 0;
    char line[512];
    for (FILE *maps = fopen("/proc/self/smaps", "r"); fgets(line, sizeof line, maps);) {
        sscanf(line, "Size: %ld", &size);
        if (strncmp(line, "VmFlags:", 8) == 0 && (strstr(line, " rr ") || strstr(line, " sr "))) hinted += size;
    }
    REQUIRE(hinted <= 4);
}
