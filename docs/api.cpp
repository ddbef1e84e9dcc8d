// The service of tutorial.md: 50 requests a second, with two bugs.
#include <fcntl.h>
#include <unistd.h>

#include <string>
#include <unordered_map>
#include <vector>

struct Session {
    std::string profile;
    long last_seen;
};

std::vector<std::string> dictionary;
std::unordered_map<long, Session> sessions;

void load_dictionary() {
    for (int word = 0; word < 200000; word++) dictionary.emplace_back(200, 'w');
}

void remember(long id, long now) {
    Session &session = sessions[id];
    session.profile.assign(1500, 'p');
    session.last_seen = now;
}

void expire_sessions(long now) {
    std::erase_if(sessions, [&](auto &entry) { return entry.second.last_seen - now > 500; });
}

void audit(long id) {
    int log = open("/dev/null", O_WRONLY);
    if (id % 100 == 0) return;
    close(log);
}

int main() {
    load_dictionary();
    for (long request = 0;; request++) {
        remember(request, request);
        audit(request);
        if (request % 250 == 0) expire_sessions(request);
        usleep(20000);
    }
}
