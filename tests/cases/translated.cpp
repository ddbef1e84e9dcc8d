// Correct programs that trip a translator or a tracker of uninitialised values, in the format of clean.cpp.
#include <dlfcn.h>
#include <immintrin.h>
#include <net/if.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <thread>
#include <vector>

#include "case.h"

template <class T> static T *fresh() { return hide((T *)malloc(sizeof(T))); }

static void every(long microseconds, void (*handler)(int), int flags = 0) {
    struct sigaction action{};
    action.sa_handler = handler, action.sa_flags = flags;
    itimerval timer{{0, microseconds}, {0, microseconds}};
    REQUIRE(sigaction(SIGALRM, &action, nullptr) == 0 && setitimer(ITIMER_REAL, &timer, nullptr) == 0);
}

CASE(a_word_at_a_time_strlen) {
    for (size_t size = 1; size < 40; size++) {
        char *p = hide((char *)malloc(size));
        memset(p, 'a', size - 1), p[size - 1] = 0;
        const uint64_t *word = (const uint64_t *)hide(p);
        while (!((*word - 0x0101010101010101) & ~*word & 0x8080808080808080)) word++;
        REQUIRE((char *)word <= p + size - 1 && p + size - 1 < (char *)(word + 1));
        free(p);
    }
}

CASE(a_comparison_that_the_set_bytes_decide) {
    auto *word = fresh<uint32_t>();
    ((volatile uint8_t *)word)[3] = 9;
    REQUIRE(*hide(word) != 0 && *hide(word) > 0x08ffffff && *hide(word) < 0x0a000000);
    free(word);
}

CASE(a_payload_is_tested_before_its_tag) {
    struct Maybe { long present, payload; };
    auto *maybe = fresh<Maybe>();
    maybe->present = 0;
    asm goto("cmpq $7, 8(%0); je %l1; cmpb $0, (%0); je %l1" : : "r"(maybe) : "cc", "memory" : nothing);
    REQUIRE(false);
nothing:
    free(maybe);
}

CASE(a_fresh_local_copy_is_set_through_a_pointer) {
    int *p = fresh<int>();
    int local = *p;
    *hide(&local) = 1;
    decide(local);
    free(p);
}

CASE(the_runtime_and_the_kernel_fill_blocks) {
    auto *aligned = fresh<void *>();
    auto *action = fresh<struct sigaction>();
    auto *mask = fresh<sigset_t>();
    auto *stack = fresh<stack_t>();
    REQUIRE(posix_memalign(aligned, 64, n) == 0 && *hide(aligned));
    REQUIRE(sigaction(SIGSEGV, nullptr, action) == 0 && hide(action)->sa_handler == SIG_DFL);
    REQUIRE(sigprocmask(SIG_BLOCK, nullptr, mask) == 0 && !sigismember(mask, SIGUSR1));
    REQUIRE(sigaltstack(nullptr, stack) == 0 && hide(stack)->ss_flags == SS_DISABLE);
    free(*aligned), free(aligned), free(action), free(mask), free(stack);
}

CASE(an_unknown_ioctl_writes_through_a_nested_pointer) {
    ifconf list{sizeof(ifreq[8]), {(char *)fresh<ifreq[8]>()}};
    if (ioctl(socket(AF_INET, SOCK_DGRAM, 0), SIOCGIFCONF, &list) != 0 || list.ifc_len == 0) LACKS("a network interface");
    decide(list.ifc_req->ifr_name[0]);
    free(list.ifc_req);
}

CASE(made_defined_by_the_program) {
    int *p = fresh<int>();
    REQUIRE(RUNNING_ON_VALGRIND);
    VALGRIND_MAKE_MEM_DEFINED(p, sizeof *p);
    decide(*hide(p));
    free(p);
}

CASE(a_freed_block_is_made_defined_by_the_program) {
    char *p = hide((char *)calloc(n, 1));
    free(hide(p));
    VALGRIND_MAKE_MEM_DEFINED(p, n);
    decide(hide(p)[0]), decide(hide(p)[n - 1]);
}

CASE(a_thread_on_a_stack_from_the_heap) {
    pthread_attr_t attributes;
    pthread_t thread;
    void *stack = malloc(1 << 18);
    pthread_attr_init(&attributes), pthread_attr_setstack(&attributes, stack, 1 << 18);
    auto body = [](void *) -> void * {
        char text[32];
        snprintf(text, sizeof text, "%d", 42);
        REQUIRE(atoi(text) == 42);
        return nullptr;
    };
    REQUIRE(pthread_create(&thread, &attributes, body, nullptr) == 0 && pthread_join(thread, nullptr) == 0);
    free(stack);
}

__attribute__((target("avx2"))) OPAQUE static void store_first_lane(int *to) {
    _mm256_maskstore_epi32(to, _mm256_set_epi32(0, 0, 0, 0, 0, 0, 0, -1), _mm256_set1_epi32(7));
}

CASE(masked_avx2_lanes_outside_the_block) {
    NEEDS_CPU("avx2");
    int *p = fresh<int>();
    store_first_lane(p);
    REQUIRE(*hide(p) == 7);
    free(p);
}

OPAQUE static uint64_t stir(uint64_t *cell, uint64_t value) { return *cell = (*cell ^ value) * 31 + (value < *cell); }

CASE(signals_disturb_no_computation) {
    static std::atomic<int> ticks;
    auto compute = [] {
        uint64_t *cell = new uint64_t(1), sum = 0;
        for (uint64_t i = 0; i < 20000; i++) sum += hide(stir)(cell, i);
        delete cell;
        return sum;
    };
    const uint64_t expected = compute();
    every(300, [](int) { ticks++; });
    while (ticks < 200) REQUIRE(compute() == expected);
    every(0, SIG_IGN);
}

CASE(a_blocked_call_is_interrupted_or_restarted) {
    static int ends[2];
    char byte;
    REQUIRE(pipe(ends) == 0);
    every(2000, [](int) {});
    REQUIRE(read(ends[0], &byte, 1) == -1 && errno == EINTR);
    every(2000, [](int) { hide(write(ends[1], "x", 1)); }, SA_RESTART);
    REQUIRE(read(ends[0], &byte, 1) == 1);
    every(0, SIG_IGN);
}

OPAQUE static int descend(int depth) { return hide(descend(depth + 1)) + 1; }

CASE(stack_overflow_and_a_call_into_nothing_are_survived) {
    static sigjmp_buf back;
    static void *volatile faulted_at;
    static char spare[1 << 16];
    stack_t stack{spare, 0, sizeof spare};
    struct sigaction action{};
    action.sa_flags = SA_ONSTACK | SA_SIGINFO;
    action.sa_sigaction = [](int, siginfo_t *, void *context) {
        faulted_at = (void *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
        siglongjmp(back, 1);
    };
    REQUIRE(sigaltstack(&stack, nullptr) == 0 && sigaction(SIGSEGV, &action, nullptr) == 0);
    if (!sigsetjmp(back, 1)) descend(0);
    REQUIRE(uintptr_t(faulted_at) - uintptr_t(descend) < 64);
    if (!sigsetjmp(back, 1)) hide((void (*)())spare)();
    REQUIRE(faulted_at == spare);
}

CASE(a_breakpoint_reaches_the_programs_handler) {
    static volatile int traps;
    signal(SIGTRAP, [](int) { traps = traps + 1; });
    asm volatile("int3; int3");
    REQUIRE(traps == 2);
}

CASE(code_is_rewritten_through_another_mapping) {
    int file = memfd_create("code", 0);
    REQUIRE(ftruncate(file, 4096) == 0);
    auto *data = (unsigned char *)mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    auto *code = (int (*)())mmap(nullptr, 4096, PROT_READ | PROT_EXEC, MAP_SHARED, file, 0);
    for (unsigned char i = 0; i < 20; i++) {
        const unsigned char returns_i[] = {0xb8, i, 0, 0, 0, 0xc3};
        memcpy(data, returns_i, sizeof returns_i);
        REQUIRE(code() == i);
    }
}

CASE(another_file_is_mapped_at_the_same_address) {
    void *place = nullptr;
    for (unsigned char i = 0; i < 5; i++) {
        const unsigned char returns_i[] = {0xb8, i, 0, 0, 0, 0xc3};
        int file = memfd_create("code", 0);
        REQUIRE(write(file, returns_i, sizeof returns_i) == sizeof returns_i);
        place = mmap(place, 4096, PROT_READ | PROT_EXEC, MAP_PRIVATE | (place ? MAP_FIXED : 0), file, 0);
        REQUIRE(((int (*)())place)() == i);
    }
}

CASE(an_instruction_lies_across_a_patched_page) {
    static unsigned char image[8192];
    const unsigned char returns_one[] = {0xb8, 1, 0, 0, 0, 0xc3};
    memcpy(image + 4094, returns_one, sizeof returns_one);
    int file = memfd_create("code", 0);
    REQUIRE(write(file, image, sizeof image) == sizeof image);
    char *code = (char *)mmap(nullptr, sizeof image, PROT_READ | PROT_EXEC, MAP_PRIVATE, file, 0);
    auto *function = (int (*)())(code + 4094);
    REQUIRE(function() == 1 && mprotect(code + 4096, 4096, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    code[4096] = 1;
    REQUIRE(hide(function)() == 257);
}

CASE(the_address_space_is_limited_midway) {
    rlimit wanted{1ul << 32, 1ul << 32}, seen;
    REQUIRE(setrlimit(RLIMIT_AS, &wanted) == 0 && getrlimit(RLIMIT_AS, &seen) == 0 && seen.rlim_cur == wanted.rlim_cur);
    free(hide(memset(hide(malloc(8 << 20)), 1, 8 << 20)));
    REQUIRE(!hide(malloc(1ul << 33)));
}

CASE(a_field_copied_through_rbp_is_set_through_another_pointer) {
    long *from = fresh<long>(), *to = fresh<long>();
    asm volatile("mov %%rbp, %%r8; mov %1, %%rbp; mov (%0), %%rax; mov %%rax, (%%rbp); movq $1, (%1);"
                 "cmpq $1, (%%rbp); je 1f; ud2; 1: mov %%r8, %%rbp"
                 : : "D"(from), "S"(to) : "rax", "r8", "cc", "memory");
    free(from), free(to);
}

// The loop between the load and the store makes it likely that the thread is preempted there.
OPAQUE static bool add_one_on(int cpu, long *counter) {
    asm goto(".pushsection .data.rel.ro, \"aw\"; .balign 32; 3: .long 0, 0; .quad 1f, 2f - 1f, 4f; .popsection;"
             "lea 3b(%%rip), %%rax; mov %%rax, %%fs:8(%0);"
             "1: cmp %1, %%fs:4(%0); jne 4f; mov (%2), %%rax; mov $500, %%ecx; 5: dec %%ecx; jnz 5b;"
             "inc %%rax; mov %%rax, (%2);"
             "2: jmp 6f; .long 0x53053053; 4: jmp %l3; 6:"
             : : "r"(__rseq_offset), "r"(cpu), "r"(counter) : "rax", "rcx", "cc", "memory" : aborted);
    return true;
aborted:
    return false;
}

CASE(restartable_sequences_lose_no_update) {
    if (__rseq_size == 0) LACKS("rseq");
    std::vector<long> counters(CPU_SETSIZE);
    std::vector<std::thread> threads;
    for (int i = 0; i < 8; i++)
        threads.emplace_back([&] {
            for (int done = 0, cpu; done < 100000;) cpu = sched_getcpu(), done += add_one_on(cpu, &counters.at(cpu));
        });
    for (auto &thread : threads) thread.join();
    long total = 0;
    for (long counter : counters) total += counter;
    REQUIRE(total == 800000);
}

CASE(large_blocks_of_every_kind_take_turns) {
    unsigned seed = n;
    char *blocks[6] = {};
    size_t sizes[6] = {};
    for (int turn = 0; turn < 80; turn++) {
        int i = rand_r(&seed) % 6, kind = rand_r(&seed) % 3;
        size_t size = (200 << 10) + rand_r(&seed) % (64 << 10) * (turn + 1), kept = kind == 2 ? sizes[i] : 0;
        if (kind != 2) free(blocks[i]);
        char *p = hide((char *)(kind == 0 ? calloc(size, 1) : kind == 1 ? malloc(size) : realloc(blocks[i], size)));
        if (kind != 0 && size > kept) memset(p + kept, 0, size - kept);
        getppid();
        for (size_t at = 0; at < size; at += 1021) REQUIRE(hide(p)[at] == 0);
        blocks[i] = p, sizes[i] = size;
    }
    for (char *p : blocks) free(p);
}

CASE(many_small_blocks_after_a_large_one) {
    for (int round = 0; round < 3; round++) {
        free(hide(malloc((20 << 20) + n)));
        std::vector<std::vector<char>> rows(20000, std::vector<char>(1000, 7));
        for (auto &row : rows) REQUIRE(hide(row.data())[n % 1000] == 7);
    }
}

CASE(calls_through_pointers_to_many_functions) {
    const int count = 30000, stride = 8;
    auto *code = (char *)mmap(nullptr, count * stride, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < count; i++) {
        uint64_t returns_i = 0xc3ul << 40 | (uint64_t)i << 8 | 0xb8; // mov eax, i; ret
        memcpy(code + i * stride, &returns_i, stride);
    }
    REQUIRE(mprotect(code, count * stride, PROT_READ | PROT_EXEC) == 0);
    auto call_all = [&] {
        for (int i = 0; i < 2 * count; i++) REQUIRE(((int (*)())(code + i % count * stride))() == i % count);
    };
    std::thread other(call_all);
    call_all(), other.join();
}
