// Bad arguments to the C library and the kernel, and Valgrind's client requests.
#include <fcntl.h>
#include <malloc.h>
#include <netinet/in.h>
#include <poll.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

#include <initializer_list>

#include "case.h"

#define BYTES(p) ((volatile char *)(p))

static void *volatile kept;

static char *mapped(size_t size) {
    return (char *)mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

// overlap: check
CASE(memcpy_shifts_a_buffer) {
    char *p = hide((char *)calloc(n + 2, 1));
    hide(memcpy(p, hide(p + 1), n + 1)); // at
    free(p);
}

// overlap: check
CASE(a_string_appended_to_itself) {
    char text[32] = "abcdef";
    hide(strncat(hide(text), hide(text + 4), hide(8))); // at
}

CASE(overlaps_that_are_allowed) {
    char *p = hide((char *)calloc(2 * n + 2, 1));
    hide(memmove(p, hide(p + 1), n + 1));
    hide(memcpy(p, hide(p), n));
    hide(memcpy(p, hide(p + n), n));
    free(p);
}

// bad-size: check
CASE(a_length_that_went_negative) {
    void *p = hide(malloc(8)), *longer = realloc(p, hide(8 - (long)n) - 8); // at
    free(longer ? longer : p);
}

// bad-size: check
CASE(an_alignment_that_is_no_power_of_two) {
    free(hide(memalign(hide(n) * 3, 16))); // at
    fence();
}

// bad-size: check
CASE(deleted_through_a_base_without_a_virtual_destructor) {
    struct Base { long id; };
    struct Derived : Base { long more; };
    Base *object = hide(new Derived); // allocated
    delete object;                    // at
    fence();
}

// overflow: check
CASE(far_into_the_gap_between_two_blocks) {
    char *first = hide((char *)calloc(16, 1)); // allocated
    char *second = hide((char *)calloc(16, 1));
    BYTES(first)[31] = 1; // at
    free(first), free(second);
}

// underflow: check
CASE(far_back_into_the_gap_between_two_blocks) {
    char *blocks[2];
    for (char *&block : blocks) block = hide((char *)calloc(16, 1)); // allocated
    decide(BYTES(hide(blocks[1]))[hide(-15L)]);                      // at
    free(blocks[0]), free(blocks[1]);
}

// wild-access: check
CASE(writes_what_it_has_unmapped) {
    char *page = mapped(4096);
    int null = open("/dev/null", O_WRONLY);
    munmap(page, 4096);
    hide(write(null, page, 10)); // at
}

// wild-access: check
CASE(a_handler_that_exits) {
    signal(SIGSEGV, [](int) { exit(70); });
    BYTES(hide((void *)16))[0] = 1; // at
}

CASE(a_handler_that_recovers) {
    static sigjmp_buf back;
    signal(SIGSEGV, [](int) { siglongjmp(back, 1); });
    if (!sigsetjmp(back, 1)) BYTES(hide((void *)16))[0] = 1;
}

// uninitialized: check
CASE(an_address_without_its_port) {
    sockaddr_in *address = hide((sockaddr_in *)malloc(sizeof(sockaddr_in))); // allocated
    address->sin_family = AF_INET, address->sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    hide(bind(-1, (sockaddr *)address, sizeof *address)); // at
    free(address);
}

// uninitialized: check
CASE(flags_that_only_this_command_takes) {
    int *flags = hide((int *)malloc(sizeof(int))); // allocated
    long number = SYS_fcntl;
    asm volatile("syscall" : "+a"(number) : "D"(-1), "S"(F_SETFL), "d"(*flags) : "rcx", "r11", "memory"); // at
    free(flags);
}

CASE(a_call_that_an_interposer_makes_fills_its_buffer) {
    char *name = hide((char *)malloc(16));
    REQUIRE(syscall(SYS_prctl, PR_GET_NAME, name, 0, 0, 0) == 0 && strlen(name) > 0);
    free(name);
}

CASE(the_kernel_ignores_padding_and_unused_fields) {
    struct Arguments { sockaddr_in address; pollfd skipped; epoll_event event; flock lock; timespec times[2]; };
    Arguments *all = hide((Arguments *)malloc(sizeof(Arguments)));
    all->address.sin_family = AF_INET, all->address.sin_port = 0, all->address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    bind(-1, (sockaddr *)&all->address, sizeof all->address);
    all->skipped.fd = -1;
    poll(&all->skipped, 1, 0);
    all->event.events = EPOLLIN, all->event.data.fd = 0;
    epoll_ctl(-1, EPOLL_CTL_ADD, 0, &all->event);
    all->lock.l_type = F_RDLCK, all->lock.l_whence = SEEK_SET, all->lock.l_start = all->lock.l_len = 0;
    fcntl(-1, F_SETLK, &all->lock);
    all->times[0].tv_nsec = UTIME_NOW, all->times[1].tv_nsec = UTIME_OMIT;
    utimensat(-1, "none", all->times, 0);
    free(all);
}

// overflow: check
CASE(a_set_of_nodes_that_is_too_short) {
    long *nodes = hide((long *)calloc(1, sizeof(long))); // allocated
    hide(syscall(SYS_mbind, 0, 0, 0, nodes, 1024, 0));   // at
    free(nodes);
}

// leak: check
CASE(a_chunk_lost_in_a_mapped_pool) {
    char *arena = mapped(4096);
    VALGRIND_CREATE_MEMPOOL(arena, 8, 0);
    for (int i = 1; i < 20; i++) VALGRIND_MEMPOOL_ALLOC(arena, arena + 64 * i, 24); // allocated
}

// overflow: check
CASE(past_a_chunk_of_a_mapped_pool) {
    char *arena = mapped(4096);
    VALGRIND_CREATE_MEMPOOL(arena, 8, 0);
    VALGRIND_MEMPOOL_ALLOC(arena, arena + 64, 24); // allocated
    hide(memset(arena + 64, 0, hide(25)));         // at
    VALGRIND_DESTROY_MEMPOOL(arena);
}

// uninitialized: check
CASE(a_chunk_that_was_never_filled) {
    char *arena = mapped(4096);
    VALGRIND_MALLOCLIKE_BLOCK(arena + 64, 24, 8, 0); // allocated
    decide(BYTES(arena)[70]);                        // at
    VALGRIND_FREELIKE_BLOCK(arena + 64, 8);
}

// double-free: check
CASE(a_chunk_freed_twice) {
    char *arena = mapped(4096);
    VALGRIND_MALLOCLIKE_BLOCK(arena + 64, 24, 8, 0); // allocated
    VALGRIND_FREELIKE_BLOCK(arena + 64, 8);          // freed
    VALGRIND_FREELIKE_BLOCK(arena + 64, 8);          // at
}

CASE(chunks_that_are_kept_trimmed_or_destroyed) {
    char *arena = mapped(4096);
    for (char *pool : {arena, arena + 2048}) {
        VALGRIND_CREATE_MEMPOOL(pool, 0, 1);
        for (int i = 1; i < 9; i++) VALGRIND_MEMPOOL_ALLOC(pool, pool + 64 * i, 64);
    }
    VALGRIND_MEMPOOL_TRIM(arena, arena, 100);
    VALGRIND_DESTROY_MEMPOOL(arena + 2048);
    kept = arena + 64;
    decide(BYTES(arena)[99]);
    REQUIRE(!RUNNING_ON_VALGRIND || (VALGRIND_MEMPOOL_EXISTS(arena) && !VALGRIND_MEMPOOL_EXISTS(arena + 2048)));
}

CASE(errors_that_the_program_has_switched_off) {
    char *p = hide((char *)calloc(n, 1));
    VALGRIND_DISABLE_ERROR_REPORTING;
    if (fork() == 0) decide(BYTES(p)[n]), _exit(0);
    VALGRIND_ENABLE_ERROR_REPORTING;
    VALGRIND_DISABLE_ADDR_ERROR_REPORTING_IN_RANGE(p + n, 1);
    decide(BYTES(p)[n]);
    REQUIRE(wait(nullptr) > 0 && VALGRIND_COUNT_ERRORS == 0);
    free(p);
}

CASE(validity_bits_can_be_read_and_set) {
    unsigned char *p = hide((unsigned char *)malloc(2)), bits[2] = {};
    p[0] = 1;
    REQUIRE(VALGRIND_GET_VBITS(p, bits, 2) == 1 && bits[0] == 0 && bits[1] == 0xff);
    bits[1] = 0;
    REQUIRE(VALGRIND_SET_VBITS(p, bits, 2) == 1 && VALGRIND_GET_VBITS(p + 1, bits, 2) == 3);
    decide(BYTES(p)[1]);
    free(p);
}

CASE(leaks_can_be_counted_on_the_way) {
    static unsigned long hidden[20];
    unsigned long lost, dubious, reachable, suppressed;
    for (unsigned long &pointer : hidden) pointer = ~(unsigned long)malloc(8);
    kept = (char *)malloc(100) + 50;
    VALGRIND_DO_QUICK_LEAK_CHECK;
    VALGRIND_COUNT_LEAK_BLOCKS(lost, dubious, reachable, suppressed);
    REQUIRE(lost >= 19 && lost <= 20 && dubious == 1);
    for (unsigned long pointer : hidden) free((void *)~pointer);
}

CASE(the_figures_of_mallinfo_agree) {
    for (int i = 0; i < 100; i++) free(hide(malloc(n)));
    kept = malloc(n);
    struct mallinfo info = mallinfo();
    REQUIRE(info.uordblks >= (int)n && info.arena == info.uordblks + info.fordblks);
    REQUIRE(info.keepcost <= info.fordblks && !info.ordblks == !info.fordblks);
}
