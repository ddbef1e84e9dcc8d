// Uninitialised values and returned frames, in the format of bugs.cpp, and correct programs that come close.
#include <fcntl.h>
#include <immintrin.h>
#include <malloc.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include <thread>

#include "case.h"

static void *volatile kept;

OPAQUE static void leave_alone(void *) {}

// uninitialized: check
CASE(a_local) {
    int local;
    leave_alone(&local);
    decide(local); // at
    fence();
}

OPAQUE static long leaf_that_fills_its_red_zone(long seed) {
    volatile long words[12];
    for (auto &word : words) word = seed;
    return words[3];
}

OPAQUE static long unset_local_of_a_leaf() {
    volatile long words[4];
    return words[1];
}

// uninitialized: check
CASE(a_local_where_an_earlier_frame_was) {
    leaf_that_fills_its_red_zone(n);
    decide(unset_local_of_a_leaf()); // at
    fence();
}

OPAQUE static void decide_deep_down(int depth) {
    char buffer[1000];
    leave_alone(buffer);
    depth == 0 ? decide(buffer[500]) : decide_deep_down(depth - 1);
    fence();
}

// uninitialized: check
CASE(a_local_in_stack_that_a_thread_has_never_used) { std::thread(decide_deep_down, 100).join(); }

// uninitialized: check
CASE(kept_in_a_register_across_calls) {
    int *p = hide(new int); // allocated
    int value = hide(*p);
    for (int i = 0; i < 50; i++) free(hide(strdup(hide("text")))), fprintf(stdout, "%d\n", i);
    decide(value); // at
    delete p;
}

// uninitialized: check
CASE(through_a_thread_local_and_a_mapping) {
    static thread_local volatile long parked;
    auto *page = (volatile long *)mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    long *p = hide(new long); // allocated
    parked = *p, page[3] = parked;
    delete p;
    decide(page[3]); // at
    fence();
}

struct Flags { unsigned first : 1, second : 3, third : 1, fourth : 9; };

// uninitialized: check
CASE(a_bit_field_between_two_that_are_set) {
    Flags *flags = hide(new Flags); // allocated
    flags->first = n, hide(flags)->third = n;
    if (hide(flags)->second == 5) puts("rare"); // at
    delete flags;
}

CASE(bit_fields_that_are_set_beside_others) {
    Flags *flags = hide(new Flags), copy;
    flags->first = n, hide(flags)->third = n, hide(flags)->fourth = 7;
    *hide(&copy) = *hide(flags);
    if (hide(&copy)->first + copy.third + copy.fourth == 3) puts("rare");
    delete flags;
}

// uninitialized: check
CASE(through_the_x87_unit) {
    double *p = hide(new double); // allocated
    volatile long double scaled = *p * 3.0L + n;
    decide(scaled); // at
    delete p;
}

static __m128i three_of_four(int *p) {
    p[0] = p[1] = p[3] = 5;
    __m128i lanes = _mm_loadu_si128((__m128i *)hide(p));
    lanes = _mm_shuffle_epi32(_mm_add_epi32(_mm_slli_epi32(lanes, 1), lanes), 0x1b);
    asm volatile("" : "+x"(lanes));
    return _mm_cvtps_epi32(_mm_sqrt_ps(_mm_cvtepi32_ps(lanes)));
}

// uninitialized: check
CASE(one_lane_of_a_vector) {
    int *p = hide(new int[4]);                                      // allocated
    decide(_mm_cvtsi128_si32(_mm_srli_si128(three_of_four(p), 4))); // at
    delete[] p;
}

CASE(the_other_lanes_of_a_vector) {
    int *p = hide(new int[4]);
    __m128i lanes = three_of_four(p);
    decide(_mm_cvtsi128_si32(lanes)), decide(_mm_cvtsi128_si64(_mm_unpackhi_epi64(lanes, lanes)));
    delete[] p;
}

// uninitialized: check
CASE(chosen_by_a_branch) {
    long *p = hide(new long), chosen = 1; // allocated
    asm volatile("cmpq $0, %1; je 1f; mov $0x5eed5eed, %0; 1:" : "+r"(chosen) : "m"(*p) : "cc");
    decide(chosen); // at
    delete p;
}

CASE(chosen_by_a_branch_and_dropped) {
    long *p = hide(new long), chosen = 1;
    asm volatile("cmpq $0, %1; je 1f; mov $2, %0; 1:" : "+r"(chosen) : "m"(*p) : "cc");
    kept = (void *)chosen, kept = nullptr;
    delete p;
}

// uninitialized: check
CASE(a_size_given_to_memset) {
    unsigned char *p = hide(new unsigned char), buffer[256]; // allocated
    hide(memset(buffer, 0, hide((size_t)*p)));               // at
    delete p;
}

// uninitialized: check
CASE(an_argument_that_our_own_function_passes_on) {
    int *p = hide(new int); // allocated
    hide(write(*p, "", 0)); // at
    delete p;
}

// uninitialized: check
CASE(after_a_signal_on_a_stack_from_the_heap) {
    stack_t stack{kept = malloc(1 << 16), 0, 1 << 16};
    struct sigaction action {};
    action.sa_flags = SA_ONSTACK | SA_SIGINFO;
    action.sa_sigaction = [](int, siginfo_t *info, void *) { printf("%d\n", info->si_signo); };
    REQUIRE(sigaltstack(&stack, nullptr) == 0 && sigaction(SIGUSR1, &action, nullptr) == 0 && raise(SIGUSR1) == 0);
    long *from = hide(new long), *to = hide(new long{}); // allocated
    *to = *from;
    decide(*hide(to)); // at
    delete from, delete to;
}

// overflow: check
CASE(two_bytes_from_a_block_of_one) {
    char *p = hide((char *)calloc(1, 1)); // allocated
    hide(*(volatile short *)p);           // at
    free(p);
}

// leak: check
CASE(lost_after_its_padding_was_copied) {
    [] OPAQUE {
        char *p = hide((char *)malloc(16)); // allocated
        static volatile long copy;
        *p = 1, copy = *(volatile long *)p;
    }();
}

OPAQUE static int *address_of_a_local() {
    int locals[100] = {};
    return hide(locals);
}

// wild-access: check
CASE(read_from_a_frame_that_has_returned) {
    hide(*(volatile int *)address_of_a_local()); // at
    fence();
}

// wild-access: check
CASE(write_to_a_frame_that_has_returned) {
    for (int i = 0, live; i < 3; i++) *(volatile int *)(i < 2 ? hide(&live) : address_of_a_local()) = 1; // at
    fence();
}

static ucontext_t caller, coroutine;

OPAQUE static void wait_for_a_result() {
    int result;
    kept = &result;
    swapcontext(&caller, &coroutine);
    decide(result);
}

CASE(a_coroutine_on_a_local_array_writes_to_a_deeper_frame) {
    char stack[1 << 16];
    getcontext(&coroutine);
    coroutine.uc_stack = {stack, 0, sizeof stack}, coroutine.uc_link = &caller;
    makecontext(&coroutine, [] { *(int *)kept = 1; }, 0);
    wait_for_a_result();
}

CASE(memory_that_is_mapped_again_is_initialised) {
    long *p = hide(new long);
    auto *page = (volatile long *)mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *page = *p;
    REQUIRE(mmap((void *)page, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == page);
    decide(*page);
    delete p;
}

CASE(a_frame_is_read_as_the_red_zone_after_it_is_given_up) {
    long value;
    asm volatile("sub $256, %%rsp; sub $32, %%rsp; movq $7, 8(%%rsp); add $32, %%rsp; mov -24(%%rsp), %0;"
                 "sub $-256, %%rsp" : "=r"(value) : : "cc");
    decide(value);
}

CASE(results_of_our_own_functions_are_initialised) {
    void *block;
    struct sigaction old;
    sigset_t mask;
    REQUIRE(posix_memalign(&block, 64, n) == 0 && block && sigaction(SIGSEGV, nullptr, &old) == 0);
    REQUIRE(sigprocmask(SIG_BLOCK, nullptr, &mask) == 0 && !sigismember(&mask, SIGSEGV) && old.sa_handler == SIG_DFL);
    decide(mallinfo().uordblks), decide(old.sa_flags);
    free(block);
}

// uninitialized: check
CASE(a_local_after_the_shadow_has_been_widened) {
    kept = calloc(5, 1ul << 30);
    std::thread(decide_deep_down, 3).join();
    free(kept);
}

// Zero, but uninitialised in every bit.
OPAQUE static int unset_zero() {
    int local;
    leave_alone(&local);
    return hide(local) ^ hide(local);
}

// uninitialized: check
CASE(the_flags_given_to_fcntl) {
    fcntl(-1, F_SETFL, unset_zero()); // at
    fence();
}

// uninitialized: check
CASE(the_lowest_descriptor_given_to_fcntl) {
    fcntl(-1, F_DUPFD, unset_zero()); // at
    fence();
}

// uninitialized: check
CASE(the_mode_of_a_new_file) {
    open("", O_CREAT | O_WRONLY, unset_zero()); // at
    fence();
}

// uninitialized: check
CASE(the_length_of_a_mapping) {
    mmap(nullptr, unset_zero(), PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); // at
    fence();
}

// uninitialized: check
CASE(the_advice_for_a_page) {
    madvise(nullptr, 0, unset_zero()); // at
    fence();
}

// uninitialized: check
CASE(the_length_of_a_write) {
    hide(write(-1, "", unset_zero())); // at
    fence();
}

// uninitialized: check
CASE(the_descriptor_that_is_closed) {
    close(unset_zero() - 1); // at
    fence();
}

// uninitialized: check
CASE(an_argument_of_a_raw_system_call) {
    syscall(SYS_fsync, unset_zero() - 1); // at
    fence();
}

// uninitialized: check
CASE(the_mask_of_a_signal_action) {
    struct sigaction action;
    action.sa_handler = SIG_IGN, action.sa_flags = 0;
    sigaction(SIGUSR1, hide(&action), nullptr); // at
    fence();
}

CASE(arguments_that_a_call_ignores_may_be_unset) {
    struct sigaction action;
    action.sa_handler = SIG_IGN, action.sa_flags = 0, sigemptyset(&action.sa_mask);
    REQUIRE(sigaction(SIGUSR1, hide(&action), nullptr) == 0);
    int descriptor = open("/dev/null", O_RDONLY, unset_zero());
    REQUIRE(fcntl(descriptor, F_GETFL, unset_zero()) >= 0 && close(descriptor) == 0);
}
