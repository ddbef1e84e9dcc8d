// What `check` follows by a way of its own: code that is hot, the stack that is skipped, and the very end of a process.
// The format is that of bugs.cpp.
#include <alloca.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/shm.h>
#include <sys/time.h>
#include <unistd.h>

#include <atomic>
#include <thread>

#include "case.h"

// Enough for an instruction to be given its short cut.
static const int OFTEN = 200;
static void *volatile kept;

template <class T> static T *fresh() { return hide((T *)malloc(sizeof(T))); }
OPAQUE static void leave_alone(void *) {}

struct Flags {
    unsigned kind : 7, spare : 4, level : 3, rest : 18;
};

OPAQUE static void look_at_level(const Flags *flags) { decide(flags->level * 0x1234567), fence(); }
OPAQUE static void set_level(Flags *flags, unsigned level) { flags->level = level; }

static Flags *with_a_level() {
    Flags *flags = fresh<Flags>();
    for (int i = 0; i < OFTEN; i++) set_level(flags, i), look_at_level(flags);
    return flags;
}

CASE(hot_bit_fields_beside_unset_ones) {
    for (int i = 0; i < OFTEN; i++) free(with_a_level());
}

OPAQUE static int level_is_odd(const Flags *flags) { return flags->level & 1 ? puts("odd") : 0; }

// uninitialized: check
CASE(an_unset_bit_field_in_hot_code) {
    Flags *set = with_a_level(), *unset = fresh<Flags>();
    set_level(set, 2), unset->kind = 1;
    for (int i = 0; i < OFTEN; i++) level_is_odd(set);
    level_is_odd(unset); // at
    free(set), free(unset);
}

// uninitialized: check
CASE(the_neighbour_of_a_bit_field_that_hot_code_sets) {
    for (int i = 0; i < OFTEN; i++) free(with_a_level());
    Flags *flags = with_a_level();
    if (flags->spare == 5) puts("five"); // at
    free(flags);
}

// use-after-free: check
CASE(a_freed_bit_field_in_hot_code) {
    Flags *flags = with_a_level();
    free(flags);                // freed
    look_at_level(hide(flags)); // at
    fence();
}

struct Padded {
    char first;
    long second;
    short third;
    long fourth;
    int fifth;
};

OPAQUE static void copy(Padded *to, const Padded *from) { *to = *from; }

static Padded *often_copied(bool is_whole) {
    Padded *from = fresh<Padded>(), *to = nullptr;
    from->first = from->second = from->third = from->fifth = 1;
    if (is_whole) from->fourth = 1;
    for (int i = 0; i < OFTEN; i++) to = fresh<Padded>(), copy(to, from), free(from), from = to;
    return to;
}

CASE(hot_copies_keep_what_is_set_and_set_what_was_not) {
    Padded *unset = often_copied(false), *set = often_copied(true);
    copy(unset, set);
    decide(unset->first + unset->second + unset->third + unset->fourth + unset->fifth);
    free(set), free(unset);
}

// uninitialized: check
CASE(a_field_that_hot_copies_have_carried) {
    Padded *padded = often_copied(false);
    decide(padded->fourth); // at
    free(padded);
}

// overflow: check
CASE(the_end_of_a_hot_copy) {
    Padded *from = often_copied(true);
    auto *to = hide((Padded *)malloc(sizeof(Padded) - 8)); // allocated
    copy(to, from);                                        // at
    free(from), free(to);
}

OPAQUE static void clear(void *to, size_t words) {
    asm volatile("rep stosq; xor %%eax, %%eax" : "+D"(to), "+c"(words) : "a"(0) : "memory", "cc");
}

static long *often_cleared(size_t words, size_t cleared) {
    long *block = nullptr;
    for (int i = 0; i < OFTEN; i++) free(block), clear(block = (long *)malloc(8 * words), cleared);
    return block;
}

CASE(hot_clearing_sets_every_word) {
    long *block = often_cleared(n % 80 + 1, n % 80 + 1);
    for (size_t i = 0; i <= n % 80; i++) decide(block[i]);
    free(block);
}

// uninitialized: check
CASE(the_word_after_hot_clearing) {
    long *block = often_cleared(12, 11);
    decide(block[11]); // at
    free(block);
}

// overflow: check
CASE(hot_clearing_of_one_word_too_many) {
    long *block = often_cleared(12, 12);
    clear(block, 13); // at
    free(block);
}

// overflow: check
CASE(a_jump_into_heap_that_was_never_used) {
    char *p = hide((char *)malloc(n + 3000)); // allocated
    hide(p)[n + 3000 + 1500] = 1;             // at
    free(hide(p));
}

// uninitialized: check
CASE(an_array_of_variable_length_in_new_stack) {
    int *array = (int *)alloca(4 * (n + 50000));
    leave_alone(array);
    decide(array[5]); // at
    fence();
}

OPAQUE static void fill_and_throw() {
    long filled[64];
    memset(filled, 1, sizeof filled), leave_alone(filled);
    throw 1;
}

OPAQUE static void use_a_local() {
    long unset[64];
    leave_alone(unset);
    decide(unset[32]);
    fence();
}

// uninitialized: check
CASE(a_local_where_an_exception_ended_a_frame) {
    try {
        fill_and_throw();
    } catch (int) {
    }
    use_a_local(); // at
    fence();
}

// uninitialized: check
CASE(the_address_of_a_string_instruction) {
    char table[64], *to = table + (*(char *)(kept = fresh<char>()) & 1);
    size_t count = 32;
    asm volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(0) : "memory"); // at
}

// uninitialized: check
CASE(the_character_that_is_searched_for) {
    char *unset = fresh<char>();
    hide(strchr(hide("some text"), *unset)); // at
    free(unset);
}

// overlap: check
CASE(a_fortified_copy_that_overlaps) {
    char text[64] = "";
    __builtin___memcpy_chk(hide(text + 2), hide(+text), hide(20), hide(60)); // at
    fence();
}

CASE(a_new_segment_where_an_old_one_had_padding) {
    Padded *padded = often_copied(true);
    for (int round = 0; round < 2; round++) {
        int id = shmget(IPC_PRIVATE, 4096, 0600);
        char *segment = (char *)shmat(id, nullptr, 0);
        REQUIRE(shmctl(id, IPC_RMID, nullptr) == 0);
        decide(segment[3]);
        copy((Padded *)segment, padded);
        REQUIRE(shmdt(segment) == 0);
    }
    free(padded);
}

// uninitialized: check
CASE(bytes_that_only_exit_writes_out) {
    kept = fresh<long>();
    fwrite(kept, 1, sizeof(long), fopen("/dev/null", "w"));
}

// double-free: run check
CASE(a_stream_that_only_exit_writes_out) {
    void *cookie = hide(malloc(n)); // allocated
    fputs("x", fopencookie(cookie, "w", {nullptr, [](void *cookie, const char *, size_t) { return free(cookie), ssize_t(1); }}));
    free(hide(cookie));
}

extern "C" int patched();
asm(".pushsection .text; patched: mov $1, %eax; ret; .popsection");

CASE(code_is_patched_through_proc) {
    int memory = open("/proc/self/mem", O_RDWR);
    REQUIRE(patched() == 1 && pwrite(memory, "\2", 1, (off_t)patched + 1) == 1 && patched() == 2);
    REQUIRE(lseek(memory, (off_t)patched + 1, SEEK_SET) > 0 && write(memory, "\3", 1) == 1 && patched() == 3);
}

template <class Work> static void while_signals_arrive(Work work) {
    static std::atomic<int> ticks;
    itimerval timer{{0, 100}, {0, 100}}, never{};
    signal(SIGALRM, [](int) { ticks++; });
    REQUIRE(setitimer(ITIMER_REAL, &timer, nullptr) == 0);
    while (ticks < 2000) work();
    REQUIRE(setitimer(ITIMER_REAL, &never, nullptr) == 0);
}

OPAQUE static void swap(long *first, long *second) {
    asm volatile("mov (%0), %%rax; mov (%1), %%rcx; mov %%rcx, (%0); mov %%rax, (%1); xor %%eax, %%eax"
                 : : "r"(first), "r"(second) : "rax", "rcx", "cc", "memory");
}

CASE(signals_arrive_inside_a_hot_swap) {
    long *first = fresh<long>(), *second = fresh<long>();
    *second = 1;
    while_signals_arrive([&] { swap(first, second), decide(*first), swap(second, first), decide(*second); });
    free(first), free(second);
}

CASE(a_thread_is_inside_dprintf_at_exit) {
    static int ends[2];
    REQUIRE(pipe(ends) == 0);
    std::thread([] { dprintf(ends[1], "%*s", 1 << 20, ""); }).detach();
    for (int waiting = 0; waiting < fcntl(ends[0], F_GETPIPE_SZ) / 2; usleep(1000)) ioctl(ends[0], FIONREAD, &waiting);
    // The thread goes on only if the pipe is read, which glibc's own flush would wait for.
    if (fork() == 0) {
        close(ends[1]), usleep(50000);
        for (char bytes[4096]; read(ends[0], bytes, sizeof bytes) > 0;) {}
        _exit(0);
    }
}

CASE(signals_arrive_inside_the_allocator) {
    size_t round = 0;
    while_signals_arrive([&] {
        round++;
        size_t size = 1 + (round * 7919 + n) % (round % 64 ? 500 : 1000000);
        char *p = hide((char *)calloc(size, 1));
        p = hide((char *)realloc(p, size + 100));
        REQUIRE(p[size - 1] == 0);
        free(p);
    });
}
