// Bugs that only a check of every access finds, in the format of bugs.cpp.
#include <fcntl.h>
#include <immintrin.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

#include <cwchar>

#include "case.h"

#define BYTES(p) ((volatile char *)(p))

__attribute__((target("avx2"))) OPAQUE static int gather(const int *table, int last) {
    return _mm256_extract_epi32(_mm256_i32gather_epi32(table, _mm256_set_epi32(last, 0, 0, 0, 0, 0, 0, 0), 4), 7);
}

// overflow: check
CASE(one_lane_of_a_gather) {
    NEEDS_CPU("avx2");
    int *p = hide((int *)calloc(n, 4)); // allocated
    hide(gather(p, n));                 // at
    free(p);
}

// overflow: check
CASE(unaligned_vector_load) {
    char *p = hide((char *)calloc(n + 16, 1));                           // allocated
    asm volatile("movups (%0), %%xmm0" : : "r"(p + (n | 1) + 2) : "xmm0"); // at
    free(p);
}

// overflow: check
CASE(load_between_a_comparison_and_its_branch) {
    char *p = hide((char *)calloc(n, 1));                                                       // allocated
    asm volatile("cmp %0, %0; movzbl (%0), %%eax; je 1f; ud2; 1:" : : "r"(p + n) : "eax", "cc"); // at
    free(p);
}

// underflow: check
CASE(string_instruction_running_backward) {
    char *p = hide((char *)malloc(n)); // allocated
    char *to = p + n - 1;
    size_t count = n + 1;
    asm volatile("std; rep stosb; cld" : "+D"(to), "+c"(count) : "a"(1) : "memory"); // at
    free(p);
}

// overflow: check
CASE(wide_string_without_its_terminator) {
    wchar_t *p = hide((wchar_t *)malloc(n * sizeof(wchar_t))); // allocated
    wmemset(p, L'a', n);
    hide(wcslen(hide(p))); // at
    free(p);
}

// use-after-free: check
CASE(freed_buffer_in_an_iovec) {
    char *p = hide((char *)calloc(n, 1)); // allocated
    iovec part{p, n};
    free(hide(p));                                       // freed
    hide(writev(open("/dev/null", O_WRONLY), &part, 1)); // at
}

// overflow: check
CASE(beyond_the_first_four_gigabytes) {
    char *low = hide((char *)calloc(5, 1ul << 30));
    char *p = hide((char *)malloc(n + (1 << 20))); // allocated
    REQUIRE(low && p > low);
    BYTES(p)[0] = 1, decide(BYTES(p)[0]);
    BYTES(p)[n + (1 << 20)] = 1; // at
    free(p), free(low);
}

// uninitialized: check
CASE(fresh_index) {
    static volatile char table[256];
    auto *p = hide((unsigned char *)malloc(n)); // allocated
    table[*p] = 1;                              // at
    free(p);
}

OPAQUE static int first(const int *numbers) { return *numbers; }

// uninitialized: check
CASE(fresh_value_returned_and_added_to) {
    int *p = hide((int *)malloc(4 * n)); // allocated
    for (int i = 0; i < 3; i++) decide(first(p) + 1); // at
    free(p);
}

// uninitialized: check
CASE(fresh_field_in_a_copied_struct) {
    struct Pair { long set, unset; };
    auto *from = hide(new Pair), *to = hide(new Pair{});
    from->set = 1;
    *hide(to) = *hide(from);
    decide(hide(to)->set);
    decide(hide(to)->unset); // at
    delete from, delete to;
}

// uninitialized: check
CASE(fresh_bytes_keep_their_block_through_copies) {
    char *from = hide((char *)malloc(n)); // allocated
    char *between = hide((char *)calloc(n, 1)), *to = hide((char *)calloc(n + 3, 1));
    hide(memcpy(between, from, n)), hide(memcpy(to + 3, between, n));
    decide(BYTES(to)[3]); // at
    free(from), free(between), free(to);
}

// uninitialized: check
CASE(a_payload_is_tested_before_a_tag_that_is_set) {
    auto *p = hide(new long[2]); // allocated
    p[0] = 1;
    asm volatile("cmpq $7, 8(%0); je 1f; cmpb $0, (%0); je 1f; incq (%0); 1:" : : "r"(p) : "cc", "memory"); // at
    delete[] p;
}

// uninitialized: check
CASE(fresh_value_waits_in_a_local) {
    int *p = hide(new int[2]); // allocated
    volatile int local = p[0];
    for (int i = 0; i < 5; i++) ((volatile int *)p)[1] = i;
    decide(local); // at
    delete[] p;
}

// uninitialized: check
CASE(fresh_value_passes_through_a_global) {
    static volatile int global;
    int *p = hide(new int); // allocated
    global = *p;
    decide(global); // at
    delete p;
}

// uninitialized: check
CASE(fresh_floating_point_number) {
    double *p = hide(new double); // allocated
    if (*p * 2 > 7) puts("rare"); // at
    delete p;
}

// uninitialized: check
CASE(fresh_descriptor) {
    int *p = hide(new int); // allocated
    hide(lseek(*p, 0, SEEK_CUR)); // at
    delete p;
}

// uninitialized: check
CASE(marked_undefined_by_the_program) {
    char *p = hide((char *)calloc(n, 1)); // allocated
    VALGRIND_MAKE_MEM_UNDEFINED(p, 1);
    decide(BYTES(p)[0]); // at
    free(p);
}

// overflow: check
CASE(past_a_chunk_of_a_pool) {
    char *pool = hide((char *)malloc(n + 64));
    VALGRIND_MAKE_MEM_NOACCESS(pool, n + 64);
    VALGRIND_CREATE_MEMPOOL(pool, 0, 0);
    VALGRIND_MEMPOOL_ALLOC(pool, pool + 16, n); // allocated
    BYTES(pool)[16 + n - 1] = 1;
    BYTES(pool)[16 + n] = 1; // at
    free(pool);
}

// use-after-free: check
CASE(freed_chunk_of_a_pool) {
    char *pool = hide((char *)malloc(n + 64));
    VALGRIND_MALLOCLIKE_BLOCK(pool + 16, n, 0, 1); // allocated
    VALGRIND_FREELIKE_BLOCK(pool + 16, 0);         // freed
    decide(BYTES(pool)[16]); // at
    free(pool);
}

// A large block's shadow is mapped the first time, and written once a block of its size has been freed.
static const size_t LARGE = 3 << 20;

// uninitialized: check
CASE(the_unfilled_rest_of_a_large_block) {
    char *p = hide((char *)malloc(LARGE + n)); // allocated
    for (size_t i = 0; i < 2 << 20; i++) BYTES(p)[i] = 1, i % 4096 || getppid();
    decide(BYTES(p)[(2 << 20) + n]); // at
    free(p);
}

// uninitialized: check
CASE(a_hole_behind_the_filled_part_of_a_large_block) {
    char *p = hide((char *)malloc(LARGE)); // allocated
    for (size_t i = 0; i < LARGE; i++)
        if (i != (1 << 20) + n) BYTES(p)[i] = 1, i % 4096 || getppid();
    decide(BYTES(p)[(1 << 20) + n]); // at
    free(p);
}

// uninitialized: check
CASE(a_large_block_that_is_reused) {
    for (int i = 0; i < 12; i++) free(hide(memset(hide(malloc(LARGE + n)), 1, LARGE + n)));
    char *p = hide((char *)malloc(LARGE + n)); // allocated
    decide(BYTES(p)[LARGE / 2]);               // at
    free(p);
}

// uninitialized: check
CASE(the_added_part_of_a_large_block) {
    char *p = hide((char *)realloc(hide(calloc(LARGE, 1)), 2 * LARGE + n)); // allocated
    decide(BYTES(p)[LARGE - 1]);
    decide(BYTES(p)[LARGE + n]); // at
    free(p);
}

// uninitialized: check
CASE(more_large_blocks_than_there_are_mappings_for) {
    static char *volatile earlier[300];
    for (auto &block : earlier) block = hide((char *)malloc(2 << 20));
    char *p = hide((char *)malloc(LARGE + n)); // allocated
    decide(BYTES(p)[LARGE / 2]);               // at
    free(p);
}

// use-after-free: check
CASE(the_middle_of_a_freed_large_block) {
    char *p = hide((char *)malloc(LARGE + n)); // allocated
    memset(p, 1, LARGE + n), getppid();
    free(hide(p));                   // freed
    decide(BYTES(p)[LARGE / 2 + n]); // at
}

// overflow: check
CASE(just_past_a_huge_block_that_shrank) {
    char *p = hide((char *)realloc(hide(calloc(40 << 20, 1)), (20 << 20) + n)); // allocated
    decide(BYTES(p)[(20 << 20) + n - 1]);
    decide(BYTES(p)[(20 << 20) + n]); // at
    free(p);
}

// overflow: check
CASE(just_past_a_block_that_crept_up_and_down) {
    char *p = nullptr;
    for (size_t size = 100000; size < 110000; size++) p = hide((char *)realloc(p, size)), BYTES(p)[size - 1] = 1;
    for (size_t size = 110000; size >= 105000; size--) p = hide((char *)realloc(p, size)); // allocated
    decide(BYTES(p)[105000 - 1]);
    BYTES(p)[105000] = 1; // at
    free(p);
}

// Branches whose arms meet again, but do more than choose a value.

// uninitialized: check
CASE(a_fresh_flag_decides_a_sum) {
    long *p = hide((long *)malloc(8 * n)), sum = n;                                // allocated
    asm volatile("cmpq $0, %1; je 1f; or $4, %0; 1:" : "+r"(sum) : "m"(*p) : "cc"); // at
    free(p);
}

// uninitialized: check
CASE(a_fresh_flag_decides_a_store) {
    long *p = hide((long *)malloc(8 * n));                                               // allocated
    asm volatile("cmpq $0, %1; je 1f; movq $1, %0; 1:" : "=m"(p[1]) : "m"(p[0]) : "cc"); // at
    free(p);
}
