// A small service for testing reports. `shop WORD...` does each of these in turn:
//   overflow, twice, receipts=N, labels   one bug each
//   hoard, cache, churn                   serve until the end of input, keeping every order, a busy cache or nothing
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { MAX_ORDERS = 1 << 17, ORDER_SIZE = 1000, CACHED = 20000, BATCH = 100 };

struct order {
    struct order *previous;
    char details[ORDER_SIZE - sizeof(struct order *)];
};

struct order *order_history;
static struct order *cache[CACHED];
static char *volatile last_used;

static char *copy_name(const char *name) {
    size_t length = strlen(name);
    char *copy = malloc(length); // name allocated
    memcpy(copy, name, length);
    copy[length] = '\0'; // name overflowed
    return copy;
}

static void add_customer(void) { free(copy_name("a name of 24 characters.")); }

static void close_basket(void) {
    char *basket = malloc(64);
    free(basket);
    free(basket);
}

static void print_receipts(int count) {
    for (int i = 0; i < count; i++) last_used = malloc(120); // receipt lost
    last_used = NULL;
}

static void print_labels(void) {
    for (int i = 0; i < 10; i++) last_used = strdup("fragile"); // label lost
    last_used = NULL;
}

static struct order *new_order(void) {
    struct order *order = malloc(sizeof *order);
    return memset(order, 0, sizeof *order);
}

static void remember_order(void) {
    static int orders;
    if (orders++ >= MAX_ORDERS) return;
    struct order *order = new_order(); // order kept
    order->previous = order_history;
    order_history = order;
}

static void look_up_order(void) {
    static unsigned next;
    for (int i = 0; i < 20; i++) {
        struct order **entry = &cache[next++ % CACHED];
        if (!*entry) *entry = new_order();
        (*entry)->details[0]++;
    }
}

static void pass_order_on(void) { free(new_order()); }

static void serve(void (*handle)(void)) {
    dprintf(1, "ready %d\n", getpid());
    struct pollfd input = {.fd = 0, .events = POLLIN};
    while (poll(&input, 1, 10) == 0) {
        for (int i = 0; i < BATCH; i++) handle();
        for (int i = 0; i < 1000 * BATCH; i++) pass_order_on();
    }
}

// Overwrites what is left of lost pointers on the stack.
static void tidy_stack(void) {
    volatile char junk[4096];
    for (size_t i = 0; i < sizeof junk; i++) junk[i] = 0;
}

int main(int argc, char **argv) {
    for (char **word = argv + 1; *word; word++) {
        if (!strcmp(*word, "overflow")) add_customer();
        if (!strcmp(*word, "twice")) close_basket();
        if (!strncmp(*word, "receipts=", 9)) print_receipts(atoi(*word + 9));
        if (!strcmp(*word, "labels")) print_labels();
        if (!strcmp(*word, "hoard")) serve(remember_order);
        if (!strcmp(*word, "cache")) serve(look_up_order);
        if (!strcmp(*word, "churn")) serve(pass_order_on);
    }
    tidy_stack();
}
