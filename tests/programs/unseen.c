// Ways of starting programs, and of using the heap, that go past the usual interposers.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>
#include <wchar.h>
#include <wordexp.h>

#include "lacks.h"
#define EXPECT(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(1)))
// By name, as neither the headers nor the library need have it.
#define CALL(name, ...) ((long (*)())dlsym(RTLD_DEFAULT, name))(__VA_ARGS__)
#define IS(text) (!strcmp(name, text))

static char *volatile kept;
static volatile int sink;

static int start(const char *name) {
    char *arguments[] = {"true", NULL};
    int child, status;
    wordexp_t words;
    if (IS("system")) return system("exit 0");
    if (IS("popen")) return pclose(popen("exit 0", "r"));
    if (IS("wordexp")) return wordexp("$(echo a)", &words, 0) || (wordfree(&words), 0);
    if (IS("quoted_wordexp")) return wordexp("'$(echo a)' $((1 + 1))", &words, 0) || (wordfree(&words), 0);
    if (IS("execveat")) {
        if (!fork()) _exit(CALL("execveat", open("/bin", O_PATH), "true", arguments, environ, 0));
    } else {
        int error = CALL(name, &child, "/bin/true", NULL, NULL, arguments, environ);
        if (error == ENOSYS) LACKS("pidfd_spawn");
        if (error) return 1;
    }
    return wait(&status) < 0 || status;
}

// Hands the kernel a freed block, and checks that the call does what it would without guards.
static int transfer(const char *name) {
    enum { SIZE = 8192 };
    static char data[SIZE];
    int zero = open("/dev/zero", O_RDWR), pair[2], poller = epoll_create1(0);
    FILE *stream = fdopen(zero, "r+");
    EXPECT(!socketpair(AF_UNIX, SOCK_DGRAM, 0, pair) && write(pair[1], data, SIZE) == SIZE);
    EXPECT(write(pair[1], data, SIZE) == SIZE);
    EXPECT(!epoll_ctl(poller, EPOLL_CTL_ADD, pair[0], &(struct epoll_event){EPOLLIN}));
    free(kept = malloc(SIZE));
    struct iovec good = {data, SIZE}, bad = {kept, SIZE};
    struct mmsghdr two[2] = {{{.msg_iov = &good, .msg_iovlen = 1}}, {{.msg_iov = &bad, .msg_iovlen = 1}}};
    struct sockaddr_storage from;
    socklen_t length = sizeof from;
    if (IS("__read_chk")) return CALL(name, zero, kept, SIZE, SIZE) != SIZE;
    if (IS("__pread_chk") || IS("__pread64_chk")) return CALL(name, zero, kept, SIZE, 0L, SIZE) != SIZE;
    if (IS("__recv_chk")) return CALL(name, pair[0], kept, SIZE, SIZE, 0) != SIZE;
    if (IS("__recvfrom_chk"))
        return CALL(name, pair[0], kept, SIZE, SIZE, 0, &from, &length) != SIZE || length == sizeof from;
    if (IS("__readlink_chk")) return CALL(name, "/proc/self/exe", kept, SIZE, SIZE) <= 0;
    if (IS("__readlinkat_chk")) return CALL(name, AT_FDCWD, "/proc/self/exe", kept, SIZE, SIZE) <= 0;
    if (IS("getcwd") || IS("__getcwd_chk")) return !CALL(name, kept, SIZE, SIZE);
    if (IS("__fread_chk") || IS("__fread_unlocked_chk")) return CALL(name, kept, SIZE, 2, SIZE / 2, stream) != SIZE / 2;
    if (name[0] == 'f') return CALL(name, kept, 2, SIZE / 2, stream) != SIZE / 2;
    if (strstr(name, "v2")) return CALL(name, zero, &bad, 1, 0L, 0) != SIZE;
    if (strstr(name, "mmsg")) return (int)CALL(name, pair[0], two, 2, 0, NULL) != 2;
    return (int)CALL(name, poller, kept, 4, 0, NULL) != 1;
}

// Writes one character too many, by a function that was told of more room than there is.
static int fortified(const char *name) {
    static const wchar_t wide[] = L"ab";
    kept = calloc(1, 8);
    if (strstr(name, "wmemset")) CALL(name, kept, L'a', 3L, 99L);
    else if (strstr(name, "memset")) CALL(name, kept, 'a', 9L, 99L);
    else if (strstr(name, "bzero")) CALL(name, kept, 9L, 99L);
    else if (name[2] == 'w') CALL(name, kept, wide, 3L, 99L);
    else CALL(name, kept, "12345678", 9L, 99L);
    free(kept);
    return 0;
}

static int locked(const char *name) {
    kept = malloc(64);
    if (IS("block") ? mlock(kept, 64) : mlockall(MCL_ONFAULT | (IS("future") ? MCL_FUTURE : MCL_CURRENT)))
        LACKS("lockable memory");
    free(kept);
    // Enough to need new mappings, and to reuse blocks that have left the quarantine.
    for (int round = 0; round < 600; round++) {
        kept = calloc(1, 200000);
        EXPECT(kept && !kept[0] && !kept[199999]);
        kept[0] = kept[199999] = 1;
        free(kept);
    }
    kept = malloc(64);
    kept[8] = 42;
    free(kept);
    return kept[8] != 42; // read when locked
}

static int asynchronous(const char *name) {
    aio_context_t context = 0;
    if (IS("io_uring")) return syscall(SYS_io_uring_setup, 1, (char[120]){0}) < 0 ? (LACKS("io_uring"), 1) : 0;
    if (syscall(SYS_io_setup, 2, &context)) LACKS("io_setup");
    char *plain = malloc(8), *part = malloc(8);
    struct io_event *events = malloc(2 * sizeof *events);
    struct iovec vector = {part, 8};
    int file = open("/proc/self/exe", O_RDONLY);
    struct iocb first = {.aio_fildes = file, .aio_buf = (long)plain, .aio_nbytes = 8};
    struct iocb second = {.aio_fildes = file, .aio_lio_opcode = IOCB_CMD_PREADV, .aio_buf = (long)&vector, .aio_nbytes = 1};
    if (IS("freed")) free(plain);
    EXPECT(syscall(SYS_io_submit, context, 2, (struct iocb *[]){&first, &second}) == 2); // submitted
    EXPECT(syscall(SYS_io_getevents, context, 2, 2, events, NULL) == 2 && events[0].res == 8 && events[1].res == 8);
    EXPECT(part[1] == 'E' && (IS("freed") || plain[1] == 'E'));
    kept = malloc(8);
    if (IS("uninitialized") && kept[3] == 5) sink++; // decided after aio
    if (!IS("freed")) free(plain);
    free(part), free(events), free(kept);
    return syscall(SYS_io_destroy, context);
}

// The data would decode as a far return and as a write to the gs base.
__asm__(".text\n"
        "data_after_call: call 1f\n .byte 0xcb\n 1: pop %rax\n movzbl (%rax), %eax\n ret\n"
        "data_after_branch: xor %eax, %eax\n jz 1f\n .byte 0xf3, 0x48, 0x0f, 0xae, 0xd8, 0xcb\n 1: ret\n"
        "far_return: pop %rax\n mov %cs, %ecx\n push %rcx\n push %rax\n xor %eax, %eax\n lretq\n");
int data_after_call(void), data_after_branch(void), far_return(void);

int main(int count, char **words) {
    const char *name = words[1], *which = words[2];
    if (IS("start_cleared")) clearenv();
    if (IS("start") || IS("start_cleared")) return start(which);
    if (IS("transfer")) return transfer(which);
    if (IS("fortified")) return fortified(which);
    if (IS("locked")) return locked(which);
    if (IS("asynchronous")) return asynchronous(which);
    if (IS("data_in_code")) return data_after_call() != 0xcb || data_after_branch();
    if (IS("far_return")) return far_return();
    if (IS("held_by_a_global")) return kept = malloc(7777), puts("done") < 0;
    return 2;
}
