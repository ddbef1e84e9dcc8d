// Leaves a heap sparse, has it compacted, and checks that every surviving block still behaves as its own memory.
#include <malloc.h>
#include <poll.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <random>
#include <thread>
#include <vector>

#include "../cases/case.h"

struct Record {
    size_t index, changes, check[4];
};

static auto &survivors = *new std::vector<Record *>;

static void fragment(size_t seed) {
    std::mt19937 random(seed);
    std::vector<Record *> all(200000);
    for (Record *&record : all) record = new Record;
    for (Record *record : all)
        if (random() % 10) delete record;
        else *record = {survivors.size(), 0, {1, 2, 3, survivors.size()}}, survivors.push_back(record);
}

static void change_all(size_t expected) {
    for (size_t index = 0; index < survivors.size(); index++) {
        Record *record = hide(survivors[index]);
        REQUIRE(record->index == index && record->check[3] == index && record->changes++ == expected);
    }
}

CASE(while_threads_write_and_sleep) {
    fragment(n);
    std::atomic<bool> stop = false;
    size_t passes = 0;
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    std::thread writer([&] { while (!stop) change_all(passes++); });
    std::thread sleeper([&] {
        pollfd wanted{ends[0], POLLIN, 0};
        REQUIRE(poll(&wanted, 1, 600000) == 1);
    });
    // A busy machine may not stop the threads in time at the first try.
    for (int attempt = 0; attempt < 20; attempt++) usleep(2000), malloc_trim(0);
    REQUIRE(write(ends[1], "", 1) == 1);
    stop = true, writer.join(), sleeper.join();
    change_all(passes);
}

CASE(across_every_kind_of_fork) {
    fragment(n);
    malloc_trim(0);
    size_t passes = 0;
    for (auto start : {fork, _Fork, +[]() noexcept { return pid_t(syscall(SYS_fork)); }}) {
        pid_t child = start();
        change_all(passes);
        if (child == 0) change_all(passes + 1), _exit(0);
        int status;
        REQUIRE(waitpid(child, &status, 0) == child && status == 0);
        passes++;
    }
    change_all(passes);
}

CASE(and_then_freed_and_used_again) {
    for (int round = 0; round < 3; round++) {
        for (Record *record : survivors) delete record;
        survivors.clear();
        fragment(n + round);
        malloc_trim(0);
        change_all(0);
    }
}

CASE(and_then_overflowed) {
    fragment(n);
    malloc_trim(0);
    for (Record *record : survivors) ((volatile char *)record)[sizeof *record] = 0;
    change_all(0);
}
