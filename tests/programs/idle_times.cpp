// Uses blocks on a random schedule, and prints for each site how long each of its blocks has really been idle.
#include <fcntl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include <random>
#include <thread>
#include <utility>
#include <vector>

#include "../cases/case.h"

enum Way { READ, WRITE, KERNEL, THREAD, WAYS };

struct Site {
    std::vector<char *> blocks;
    std::vector<double> used;
    size_t size;
    Way way;
    double until;
    unsigned one_in;
};

static double now() { return double(clock()) / CLOCKS_PER_SEC; }

template <int number> OPAQUE static char *allocate(size_t size) { return hide((char *)calloc(1, size)); }

static auto &sites = *new std::vector<Site>(24);

template <int... number> static void fill(std::mt19937 &random, std::integer_sequence<int, number...>) {
    char *(*allocators[])(size_t) = {allocate<number>...};
    for (int index : {number...}) {
        Site &site = sites[index];
        // Reading a large block that was never written maps only the kernel's zero page.
        site.size = index % 6 == 5 ? 100000 + random() % 100000 : 16 + random() % 1500;
        site.way = Way(random() % WAYS), site.until = random() % 12 / 10.0, site.one_in = 1 + random() % 40;
        for (size_t bytes = 0; bytes < 400000; bytes += site.size) site.blocks.push_back(allocators[index](site.size));
        site.used.assign(site.blocks.size(), now());
    }
}

static void use(Site &site, std::mt19937 &random, const int ends[2]) {
    size_t index = random() % site.blocks.size();
    volatile char *byte = site.blocks[index] + random() % site.size;
    char sink;
    site.used[index] = now();
    if (site.way == READ) decide(*byte);
    if (site.way == WRITE) *byte = 1;
    if (site.way == KERNEL) REQUIRE(write(ends[1], (char *)byte, 1) == 1 && read(ends[0], &sink, 1) == 1);
    if (site.way == THREAD) std::thread([=] { decide(*byte); }).join();
}

// The size is the seed. Odd seeds also fork, and have their pages' referenced marks cleared behind our back.
CASE(random_schedule) {
    std::mt19937 random(n);
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    fill(random, std::make_integer_sequence<int, 24>());
    for (int tick = 0; now() < 1; tick++) {
        for (Site &site : sites)
            if (now() < site.until && random() % site.one_in == 0) use(site, random, ends);
        if (n % 2 && tick % 100 == 50 && fork() == 0) _exit(0);
        if (int marks; n % 2 && now() < 0.4 && (marks = open("/proc/self/clear_refs", O_WRONLY)) >= 0)
            hide(write(marks, "1", 1)), close(marks);
        for (double until = now() + 0.002; now() < until;) free(hide(malloc(64)));
    }
    while (wait(nullptr) > 0) {}
    static char buffer[1 << 20];
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    double ended = now();
    for (Site &site : sites) {
        for (double used : site.used) printf("%.4f ", ended - used);
        puts("");
    }
    printf("%.4f\n", now() - ended);
}
