// Corners of the process model: where a pointer can hide, where a dead one can linger, and what a scan can disturb.
#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include <initializer_list>

#include "case.h"

static pthread_t start(void *(*body)(void *), void *argument = nullptr, pthread_attr_t *attributes = nullptr) {
    pthread_t thread;
    REQUIRE(pthread_create(&thread, attributes, body, argument) == 0);
    return thread;
}

static void finish() { puts("done"), exit(0); }

OPAQUE static void clear_dead_stack() {
    volatile char bytes[16384];
    for (auto &byte : bytes) byte = 0;
}

OPAQUE static void hold_a_block_during(void (*work)()) {
    void *volatile block = malloc(10);
    clear_dead_stack();
    work();
    free(block);
}

OPAQUE static void lose(size_t n) {
    asm volatile("" : : "a"(malloc(n)));
    asm volatile("" : : "a"(0));
}

static void **map_a_page(int sharing) {
    return (void **)mmap(nullptr, 4096, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
}

CASE(exit_on_a_coroutine_stack_inside_the_threads_own) {
    static ucontext_t coroutine;
    char stack[65536];
    getcontext(&coroutine);
    coroutine.uc_stack = {stack, 0, sizeof stack};
    makecontext(&coroutine, finish, 0);
    hold_a_block_during([] { setcontext(&coroutine); });
}

CASE(exit_on_a_signal_stack_inside_the_threads_own) {
    char bytes[65536];
    stack_t stack{bytes, 0, sizeof bytes};
    struct sigaction action {};
    action.sa_handler = [](int) { finish(); };
    action.sa_flags = SA_ONSTACK;
    REQUIRE(sigaltstack(&stack, nullptr) == 0 && sigaction(SIGUSR1, &action, nullptr) == 0);
    hold_a_block_during([] { raise(SIGUSR1); });
}

OPAQUE static size_t inverted_address_of_a_block() { return ~size_t(malloc(8)); }

CASE(held_only_in_a_vector_register) {
    NEEDS_CPU("avx2");
    static volatile bool holding;
    start([](void *) -> void * {
        size_t inverted = inverted_address_of_a_block();
        clear_dead_stack();
        asm volatile("not %0; vmovq %0, %%xmm0; vinserti128 $1, %%xmm0, %%ymm8, %%ymm9; vpxor %%xmm0, %%xmm0, %%xmm0;"
                     "xor %0, %0; movb $1, %1; 0: jmp 0b"
                     : "+r"(inverted), "=m"(holding));
        return nullptr;
    });
    while (!holding) usleep(1000);
}

CASE(held_only_in_shared_memory_that_is_sealed_or_not_paged_in) {
    void **sealed = map_a_page(MAP_SHARED), **dropped = map_a_page(MAP_SHARED);
    *sealed = malloc(n), *dropped = malloc(n);
    REQUIRE(mprotect(sealed, 4096, PROT_READ) == 0 && madvise(dropped, 4096, MADV_DONTNEED) == 0);
}

CASE(a_signal_handler_forks_while_the_allocator_is_busy) {
    static volatile int forks;
    signal(SIGALRM, [](int) {
        int status;
        if (fork() == 0) _exit(0);
        if (wait(&status) < 0 || status != 0) _exit(3);
        forks = forks + 1;
        ualarm(300, 0);
    });
    ualarm(300, 0);
    while (forks < 20) free(hide(malloc(300000 + n)));
    signal(SIGALRM, SIG_IGN);
}

CASE(the_time_stamp_counter_is_forbidden) {
    REQUIRE(prctl(PR_SET_TSC, PR_TSC_SIGSEGV) == 0);
    for (int i = 0; i < 2000; i++) free(hide(malloc(n + i)));
}

static void block_in_system_calls() {
    static sem_t never;
    static int pipe_ends[2], sockets[2];
    static char bytes[1 << 21];
    static iovec halves[] = {{bytes, 1000}, {bytes, sizeof bytes}};
    static msghdr message{.msg_iov = halves, .msg_iovlen = 2};
    REQUIRE(!sem_init(&never, 0, 0) && !pipe(pipe_ends) && !socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    start([](void *) -> void * { sleep(1000), _exit(11); });
    start([](void *) -> void * { sem_wait(&never), _exit(12); });
    start([](void *) -> void * { poll(nullptr, 0, 1000000), _exit(13); });
    start([](void *) -> void * { writev(pipe_ends[1], halves, 2), _exit(14); });
    start([](void *) -> void * { sendmsg(sockets[1], &message, 0), _exit(15); });
}

CASE(threads_stay_blocked_while_exit_flushes_a_slow_stream) {
    block_in_system_calls();
    usleep(30000);
    auto slowly = [](void *, const char *, size_t length) -> ssize_t { return usleep(30000), length; };
    fputs("x", fopencookie(nullptr, "w", {.write = slowly}));
}

// Ends when its input does. `runtime.rs` takes snapshots meanwhile.
CASE(serving_from_memory_that_a_fork_does_not_copy) {
    for (int advice : {MADV_DONTFORK, MADV_WIPEONFORK}) {
        void **page = map_a_page(MAP_PRIVATE);
        *page = malloc(n);
        REQUIRE(madvise(page, 4096, advice) == 0);
    }
    *map_a_page(MAP_SHARED) = malloc(n);
    void **wiped = map_a_page(MAP_PRIVATE);
    *wiped = wiped;
    REQUIRE(madvise(wiped, 4096, MADV_WIPEONFORK) == 0);
    block_in_system_calls();
    printf("ready %d\n", getpid()), fflush(stdout);
    while (getchar() != EOF) {}
    if (fork() == 0) _exit(*wiped != nullptr);
    int status;
    REQUIRE(wait(&status) > 0 && status == 0);
}

// leak: run
CASE(given_to_a_thread_that_was_joined) {
    pthread_join(start([](void *) -> void * { return nullptr; }, malloc(n)), nullptr);  // allocated
}

// leak: run
CASE(returned_by_a_thread_and_ignored) {
    pthread_join(start([](void *) -> void * { return hide(malloc(8)); }), nullptr);  // allocated
}

// leak: run
CASE(left_on_an_ended_stack_without_a_guard) {
    pthread_attr_t unguarded;
    pthread_attr_init(&unguarded);
    pthread_attr_setguardsize(&unguarded, 0);
    auto body = [](void *) -> void * { void *volatile block = malloc(8); return nullptr; };  // allocated
    pthread_join(start(body, nullptr, &unguarded), nullptr);
}

// leak: run
CASE(lost_with_every_descriptor_in_use) {
    hide(malloc(n));  // allocated
    rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = 20;
    REQUIRE(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    while (dup(0) >= 0) {}
}

// leak: run
CASE(lost_before_libc_itself_exits) {
    lose(n);  // allocated
    errx(0, "goodbye");
}

// overflow: run
CASE(write_past_before_an_exec) {
    char *block = hide((char *)malloc(n | 1));  // allocated
    block[n | 1] = 1;
    execlp("true", "true", nullptr);
}

// overflow: run
CASE(readv_past) {
    iovec buffer{malloc(32), 33};  // allocated
    readv(open("/dev/zero", O_RDONLY), &buffer, 1);
    free(buffer.iov_base);
}

// use-after-free: guard
CASE(sendmsg_of_a_freed_block) {
    int sockets[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    iovec buffer{calloc(8, 1), 8};  // allocated
    msghdr message{.msg_iov = &buffer, .msg_iovlen = 1};
    free(buffer.iov_base);  // freed
    REQUIRE(sendmsg(sockets[0], &message, 0) == 8);  // at
}
