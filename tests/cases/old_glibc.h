// Lets the test programs build with glibc 2.28 and the compilers of its time.
#pragma once
#include <limits.h>
#include <malloc.h>
#include <unistd.h>

#if !__GLIBC_PREREQ(2, 33)
#define mallinfo2 mallinfo
#endif

#if !__GLIBC_PREREQ(2, 34)
#define _Fork fork
static inline void closefrom(int first) {
    for (int descriptor = first; descriptor < 1024; descriptor++) close(descriptor);
}
#endif

#if __GLIBC_PREREQ(2, 35)
#include <sys/rseq.h>
#else
#include <linux/rseq.h>
#define RSEQ_SIG 0x53053053
static const long __rseq_offset = 0, __rseq_size = 0;
#endif

#if __GNUC__ < 11
#include <pthread.h>
#define __builtin_thread_pointer() ((void *)pthread_self())
#endif
