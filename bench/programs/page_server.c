// page_server PORT: serves the folder `pages` on loopback. Like a server built on a framework, it allocates for every
// request: each word of its head, the reply, and an entry in a table of recent requests.
#include <arpa/inet.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MOST_WORDS = 64, RECENT = 50000, HEAD_ROOM = 100 };

static void reply(int client, const char *page) {
    int file = open(page, O_RDONLY);
    struct stat status;
    if (file < 0 || fstat(file, &status) != 0) exit(3);
    char *text = malloc(HEAD_ROOM + status.st_size);
    ssize_t length = snprintf(text, HEAD_ROOM, "HTTP/1.1 200 OK\r\nContent-Length: %ld\r\n\r\n", status.st_size);
    length += read(file, text + length, status.st_size);
    close(file);
    if (write(client, text, length) != length) shutdown(client, SHUT_RDWR);
    free(text);
}

// A request is taken to arrive in one piece, as a short one does on loopback.
static void serve(int client) {
    static char *recent[RECENT];
    char *head = calloc(1, 2048), *words[MOST_WORDS];
    int count = 0;
    if (read(client, head, 2047) <= 0) close(client);
    for (char *word = strtok(head, " /\r\n"); word && count < MOST_WORDS; word = strtok(NULL, " /\r\n"))
        words[count++] = strdup(word);
    if (count > 1) {
        reply(client, words[1]);
        char **entry = &recent[rand() % RECENT];
        free(*entry);
        *entry = strdup(words[1]);
    }
    while (count > 0) free(words[--count]);
    free(head);
}

int main(int argc, char **argv) {
    if (argc != 2 || chdir("pages") != 0) return 2;
    signal(SIGPIPE, SIG_IGN);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int listener = socket(AF_INET, SOCK_STREAM, 0), poller = epoll_create1(0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) != 0 || listen(listener, 128) != 0) return 2;
    struct epoll_event ready[32] = {{EPOLLIN, {.fd = listener}}};
    epoll_ctl(poller, EPOLL_CTL_ADD, listener, ready);
    for (;;) {
        for (int left = epoll_wait(poller, ready, 32, -1); left-- > 0;) {
            if (ready[left].data.fd != listener) {
                serve(ready[left].data.fd);
                continue;
            }
            struct epoll_event client = {EPOLLIN, {.fd = accept(listener, NULL, NULL)}};
            epoll_ctl(poller, EPOLL_CTL_ADD, client.data.fd, &client);
        }
    }
}
