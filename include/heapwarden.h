/* Tells heapwarden about the blocks of a program's own allocator, to get leak and bad-free reports for them.
 *
 * Copy this file; there is nothing to link. Without heapwarden each call is one test of a null pointer, and on other
 * platforms, or with HEAPWARDEN_DISABLED defined, it is nothing at all. MIT licence.
 *
 * `pool` is any address that identifies the pool, usually that of its own structure.
 *
 *   heapwarden_pool_alloc(pool, block, size)  after handing a block out.
 *   heapwarden_pool_free(pool, block)         before taking one back. Yields 0 if that is a bad free, which has then
 *                                             been reported and which the pool should ignore; otherwise 1.
 *   heapwarden_pool_clear(pool)               when all of a pool's blocks end at once.
 */
#ifndef HEAPWARDEN_H
#define HEAPWARDEN_H

#include <stddef.h>

#if defined(__GNUC__) && defined(__linux__) && defined(__x86_64__) && defined(__LP64__) && !defined(HEAPWARDEN_DISABLED)

/* Always inlined, so that the first frame of a stack is the pool's own. */
#define HEAPWARDEN_INLINE static __inline__ __attribute__((__always_inline__, __artificial__, __unused__))

/* A weak reference through the GOT. One written in C is fixed at null when a non-PIE executable is linked. */
#define HEAPWARDEN_LOOK_UP(name, function) \
    __asm__(".weak " name "\n\t{movq " name "@GOTPCREL(%%rip), %0|mov %0, [rip + " name "@GOTPCREL]}" : "=r"(function))

/* Keeps the call before it from becoming a jump, which would drop the pool's frame. */
#define HEAPWARDEN_KEEP_FRAME() __asm__ __volatile__("")

HEAPWARDEN_INLINE void heapwarden_pool_alloc(const void *pool, const void *block, size_t size) {
    void (*announce)(const void *, const void *, size_t);
    HEAPWARDEN_LOOK_UP("heapwarden_v1_pool_alloc", announce);
    if (announce) announce(pool, block, size);
    HEAPWARDEN_KEEP_FRAME();
}

HEAPWARDEN_INLINE int heapwarden_pool_free(const void *pool, const void *block) {
    int (*announce)(const void *, const void *);
    int valid = 1;
    HEAPWARDEN_LOOK_UP("heapwarden_v1_pool_free", announce);
    if (announce) valid = announce(pool, block);
    HEAPWARDEN_KEEP_FRAME();
    return valid;
}

HEAPWARDEN_INLINE void heapwarden_pool_clear(const void *pool) {
    void (*announce)(const void *);
    HEAPWARDEN_LOOK_UP("heapwarden_v1_pool_clear", announce);
    if (announce) announce(pool);
    HEAPWARDEN_KEEP_FRAME();
}

#else

#define heapwarden_pool_alloc(pool, block, size) ((void)(pool), (void)(block), (void)(size))
#define heapwarden_pool_free(pool, block) ((void)(pool), (void)(block), 1)
#define heapwarden_pool_clear(pool) ((void)(pool))

#endif
#endif
