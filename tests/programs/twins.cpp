// With -DWRONG, a mismatched free.
#include <cstdlib>

int main() {
#ifdef WRONG
    free(new long);
#else
    operator delete(new long);
#endif
}
