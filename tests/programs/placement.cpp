// Placement forms of the operators replace nothing, so these mismatches are real.
#include <cstdlib>

struct Tag {};
void *operator new(size_t size, Tag) { return malloc(size); }
void operator delete(void *, Tag) noexcept {}

int main(int count, char **) {
    if (count > 1)
        delete new (Tag{}) int;
    else
        free(new int);
}
