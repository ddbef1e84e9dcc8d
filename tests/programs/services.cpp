// Lightly loaded services that serve until their input ends. Each has a table from start-up and a cache that fills at
// once, and neither is growth. The comment above a case says what grows, if anything, and how it is used.
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <deque>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include "case.h"

OPAQUE static char *filled(size_t size) { return hide((char *)memset(hide(malloc(size)), 1, size)); }

// More wrappers than a stack has frames at first.
template <int depth> OPAQUE static char *wrapped(size_t size) {
    if constexpr (depth == 0) return filled(size);
    else return hide(wrapped<depth - 1>(size));
}

// Handles 50 requests a second, and catches up when it has been kept waiting.
template <class Handler> static void serve(Handler handle) {
    static char *table[4000], *cache[50];
    for (char *&row : table) row = wrapped<10>(1000);
    printf("ready %d\n", getpid()), fflush(stdout);
    auto start = std::chrono::steady_clock::now();
    pollfd input{.fd = 0, .events = POLLIN};
    for (size_t request = 0; poll(&input, 1, 0) <= 0; request++) {
        free(cache[request % 50]);
        cache[request % 50] = wrapped<10>(20000);
        handle(request);
        std::this_thread::sleep_until(start + request * std::chrono::milliseconds(20));
    }
}

// heap idle
CASE(sessions) {
    static std::map<size_t, std::string> never_erased;
    serve([=](size_t request) {
        never_erased[request].assign(n, 's'); // sessions guilty
        fence();
    });
}

// heap in-use
CASE(reaper) {
    static auto &entries = *new std::deque<char *>;
    serve([=](size_t request) {
        entries.push_back(filled(n)); // reaper guilty
        if (request % 10 == 0)
            for (char *entry : entries) decide(*entry);
    });
}

// heap lost
CASE(dropped_behind_wrappers) {
    serve([=](size_t) {
        decide(*wrapped<10>(n)); // dropped_behind_wrappers guilty
        fence();
    });
}

// heap
CASE(one_buffer) {
    static char *log;
    serve([=](size_t request) {
        log = (char *)realloc(log, (request + 1) * n); // one_buffer guilty
        memset(log + request * n, 'l', n);
    });
}

// heap
CASE(copied_at_each_change) {
    static std::vector<std::string> current(1000, std::string(n, 'c'));
    serve([=](size_t request) {
        if (request % 25) return;
        auto next = current; // copied_at_each_change guilty
        next.resize(next.size() + 25, std::string(n, 'c'));
        current.swap(next);
    });
}

// mapping
CASE(reservation_fills) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    char *arena = (char *)mmap(nullptr, 1ul << 36, PROT_READ | PROT_WRITE, flags, -1, 0); // reservation_fills guilty
    madvise(arena, 1ul << 36, MADV_NOHUGEPAGE);
    serve([=](size_t request) { memset(hide(arena) + request * n, 1, n); });
}

// thread
CASE(never_joined) {
    serve([](size_t request) {
        pthread_t thread;
        if (request % 10 == 0) pthread_create(&thread, nullptr, [](void *it) { return it; }, nullptr); // never_joined guilty
        fence();
    });
}

// descriptor
CASE(streams) {
    serve([](size_t request) {
        if (request % 5 == 0) decide(fgetc(fopen("/dev/zero", "r"))); // streams guilty
        fence();
    });
}

// descriptor
CASE(pipes) {
    serve([](size_t request) {
        if (request % 25 == 0) hide(popen("true", "r")); // pipes guilty
        fence();
    });
}

// nothing
CASE(flushed) {
    static std::vector<std::string> batch;
    serve([=](size_t request) {
        batch.emplace_back(n, 'b');
        if (request % 150 == 0) batch.clear();
    });
}

// nothing
CASE(tidy) {
    serve([=](size_t request) {
        fclose(fopen("/dev/zero", "r"));
        munmap(mmap(nullptr, n, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), n);
        if (request % 10 == 0) std::thread([] {}).detach();
    });
}

CASE(descriptors_by_system_call) {
    serve([](size_t request) {
        if (request % 10 == 0) syscall(SYS_dup, 2);
    });
}

CASE(workers) {
    for (int worker = 0; worker < 2; worker++) {
        if (fork()) continue;
        // Only the master says that it is ready.
        dup2(open("/dev/null", O_WRONLY), 1);
        serve([=](size_t) {
            decide(*filled(n)); // workers guilty
            fence();
        });
        _exit(0);
    }
    serve([](size_t) {});
    while (wait(nullptr) > 0) {}
}

CASE(freed_as_main_returns) {
    std::deque<std::string> history;
    serve([&](size_t) {
        history.emplace_back(n, 'h'); // freed_as_main_returns guilty
        fence();
    });
    history = {};
    for (int i = 0; i < 60; i++) free(filled(10)), usleep(20000);
}

CASE(spike) {
    std::vector<char *> rows;
    serve([&](size_t request) {
        for (int i = 0; request == 10 && i < 40000; i++) rows.push_back(filled(n)); // spike guilty
        for (; request == 100 && !rows.empty(); rows.pop_back()) free(rows.back());
        if (request == 200) puts("calm again"), fflush(stdout);
    });
}
