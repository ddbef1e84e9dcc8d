// Uses the whole interface of the allocator that it is linked with: JEMALLOC, MIMALLOC or TCMALLOC.
#include <malloc.h>

#include <cstdint>
#include <new>

#include "case.h"

#if defined JEMALLOC
#include <jemalloc/jemalloc.h>
#define ALLOCATE(size) mallocx(size, MALLOCX_ALIGN(64))
#define RELEASE(block, size) sdallocx(block, size, MALLOCX_ALIGN(64))
#elif defined MIMALLOC
#include <mimalloc.h>
#define ALLOCATE(size) mi_malloc_aligned(size, 64)
#define RELEASE(block, size) mi_free_size_aligned(block, size, 64)
#else
#include <gperftools/malloc_extension.h>
#include <gperftools/nallocx.h>
#include <gperftools/tcmalloc.h>
#define ALLOCATE(size) tc_memalign(64, size)
#define RELEASE(block, size) tc_free_sized(block, size)
#endif

static bool is_aligned(void *block, size_t alignment) { return hide((uintptr_t)block) % alignment == 0; }

CASE(bugs) {
    char *block = hide((char *)ALLOCATE(n)); // freed block
    RELEASE(block, n);
    hide(block)[3] = 1;
    alignas(16) char local[32];
    free(hide(local));                      // stack address
    *hide((char *)ALLOCATE(n + 100)) = 'l'; // lost block
}

CASE(a_mismatch) { free(hide(new long)); }

CASE(another_mismatch) { delete hide(new long[n]); }

CASE(the_standard_interface) {
    void *block;
    REQUIRE(posix_memalign(&block, 256, n) == 0 && is_aligned(block, 256) && posix_memalign(&block, 3, n) != 0);
    block = reallocarray(memset(block, 7, malloc_usable_size(block)), 50, n);
    REQUIRE(((char *)block)[n - 1] == 7 && !hide(calloc(hide(SIZE_MAX / 2), 4)));
    free(block);
    delete[] hide(new (std::align_val_t(128)) long[n]);
    REQUIRE(!hide(new (std::nothrow) char[hide(SIZE_MAX / 4)]));
#ifndef MIMALLOC // which aborts, when it is compiled as C
    try {
        hide(new char[hide(SIZE_MAX / 4)]);
        REQUIRE(false);
    } catch (std::bad_alloc &) {
    }
#endif
}

#if defined JEMALLOC
static size_t allocated(bool by_numbers) {
    size_t epoch = 1, bytes, length = sizeof bytes, numbers[2], count = 2;
    REQUIRE(mallctl("epoch", nullptr, nullptr, &epoch, sizeof epoch) == 0);
    REQUIRE(mallctlnametomib("stats.allocated", numbers, &count) == 0);
    REQUIRE(0 == (by_numbers ? mallctlbymib(numbers, count, &bytes, &length, nullptr, 0)
                             : mallctl("stats.allocated", &bytes, &length, nullptr, 0)));
    return bytes;
}

CASE(its_own_interface) {
    char *block = (char *)memset(mallocx(n, 0), 1, nallocx(n, 0));
    REQUIRE(sallocx(block, 0) >= n && xallocx(block, n, 0, 0) >= n);
    size_t before = allocated(false);
    block = (char *)rallocx(block, 5 << 20, MALLOCX_ZERO | MALLOCX_ALIGN(8192));
    REQUIRE(block[n - 1] == 1 && block[1 << 20] == 0 && is_aligned(block, 8192));
    REQUIRE(allocated(false) > before + (4 << 20) && allocated(true) > before + (4 << 20));
    unsigned arena;
    size_t length = sizeof arena;
    REQUIRE(mallctl("arenas.lookup", &arena, &length, &block, sizeof block) == 0);
    dallocx(block, 0);
}

static unsigned new_arena(extent_hooks_t *hooks) {
    unsigned arena;
    size_t length = sizeof arena;
    REQUIRE(mallctl("arenas.create", &arena, &length, hooks ? &hooks : nullptr, hooks ? sizeof hooks : 0) == 0);
    return arena;
}

CASE(an_arena_of_its_own) { free(realloc(mallocx(n, MALLOCX_ARENA(new_arena(nullptr))), 2 * n)); }

CASE(extent_hooks) {
    alignas(1 << 21) static char memory[64 << 20];
    static size_t used;
    static extent_hooks_t hooks = {[](auto, void *at, size_t size, size_t alignment, bool *zero, bool *commit, unsigned) {
        used = (used + alignment - 1) / alignment * alignment + size;
        *zero = *commit = true;
        return at ? nullptr : (void *)(memory + used - size);
    }};
    char *earlier = hide((char *)malloc(n));
    unsigned arena = new_arena(&hooks);
    REQUIRE(mallctl("thread.arena", nullptr, nullptr, &arena, sizeof arena) == 0);
    char *later = hide((char *)malloc(100000));
    REQUIRE(memory <= later && later < memory + sizeof memory);
    free(reallocarray(later, 2, 100000));
    free(realloc(earlier, 2 * n));
}
#elif defined MIMALLOC
CASE(its_own_interface) {
    char *block = mi_strndup("kept in part", 4);
    REQUIRE(mi_is_in_heap_region(block) && mi_expand(block, 2) == block && mi_usable_size(block) >= 5);
    char *aligned = strcpy((char *)mi_zalloc_aligned(n, 512), block);
    mi_free(block);
    block = (char *)mi_recalloc_aligned(aligned, 10, 1000, 512);
    REQUIRE(strcmp(block, "kept") == 0 && block[9999] == 0 && is_aligned(block, 512));
    REQUIRE(mi_reallocarr(&block, 3, 7) == 0 && strcmp(block, "kept") == 0);
    block = (char *)mi_realloc(block, 0);
    REQUIRE(block);
    mi_free(block);
    mi_free(memset(mi_malloc(n), 1, mi_good_size(n)));
    mi_free(hide(new long));
    delete[] hide((char *)mi_new(n));
    free(hide(mi_new_n(2, n)));
}

CASE(a_heap_of_its_own) {
    mi_heap_t *heap = mi_heap_new();
    char *block = (char *)mi_heap_realloc(heap, strdup("kept"), 100);
    REQUIRE(strcmp(block, "kept") == 0 && mi_heap_contains_block(heap, block));
    mi_free(mi_heap_malloc(heap, n));
    mi_heap_destroy(heap);
}
#else
CASE(its_own_interface) {
    MallocExtension *extension = MallocExtension::instance();
    size_t before, after;
    REQUIRE(extension->GetNumericProperty("generic.current_allocated_bytes", &before));
    void *block = tc_malloc(5 << 20);
    REQUIRE(extension->GetNumericProperty("generic.current_allocated_bytes", &after) && after > before + (4 << 20));
    REQUIRE(extension->GetAllocatedSize(block) >= 5 << 20 && extension->GetOwnership(block) == MallocExtension::kOwned);
    REQUIRE(tc_mallinfo().uordblks >= 5 << 20);
    tc_free(block);
    tc_deletearray(hide(new char[n]));
    delete[] hide((char *)tc_newarray(n));
    extension->ReleaseFreeMemory();
    free(memset(malloc(n), 1, nallocx(n, 0)));
}
#endif
