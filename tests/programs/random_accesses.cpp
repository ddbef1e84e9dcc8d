// random_accesses SEED: allocates, resizes, frees and accesses at random, in bounds and just outside.
// Each step is a function of its own, so a finding tells which step it is about.
#include <cstdint>
#include <cstdlib>
#include <utility>

struct Block {
    char *start;
    long size;
    bool live;
};

static Block blocks[12];
static void *volatile first;

template <class T> __attribute__((always_inline)) inline void touch(Block &block) {
    // A freed block is only accessed inside: next to it, either neighbour could fairly be blamed.
    long margin = block.live ? 7 : 0, last = block.live ? block.size : block.size - long(sizeof(T));
    long edges[] = {-margin + random() % 10, last + margin - random() % 16, random() % block.size};
    long offset = edges[random() % 3];
    if (offset < -margin || offset > last + margin) return;
    auto *place = (volatile T *)(block.start + offset);
    if (random() % 2) *place = 1;
    else if (*place == 0x5e) random();
}

template <int> __attribute__((noipa)) void step() {
    Block &block = blocks[random() % 12];
    long size = random() % 2 ? 24 : 1 + random() % 700, choice = random() % 16;
    if (!block.start || (!block.live && choice < 6)) block = {(char *)calloc(size, 1), size, true};
    else if (choice == 6) free(block.start), block.live = false;
    else if (choice == 7 && block.live) block = {(char *)realloc(block.start, size), size, true};
    else if (choice == 8 && block.live && block.size > 16) free(block.start + 16);
    else if (choice % 4 == 0) touch<uint8_t>(block);
    else if (choice % 4 == 1) touch<uint16_t>(block);
    else if (choice % 4 == 2) touch<uint32_t>(block);
    else touch<uint64_t>(block);
}

int main(int, char **argv) {
    first = malloc(24); // Nothing is mapped before the first block of all.
    srandom(atoi(argv[1]));
    []<int... Steps>(std::integer_sequence<int, Steps...>) { (step<Steps>(), ...); }(std::make_integer_sequence<int, 300>());
}
