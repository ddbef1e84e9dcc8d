// Starts itself again and again, with its frame ever nearer to a multiple of 1 MiB, and then past it.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/personality.h>
#include <unistd.h>

enum { BORDER = 1 << 20, PIECES = 12, PIECE = 100000, STEP = 128, FARTHEST = 1024 };

int main(int argc, char **argv) {
    static char pieces[PIECES][PIECE + 1];
    char wanted[16], *arguments[PIECES + 3] = {argv[0], wanted};
    int round = argc > 1 ? atoi(argv[1]) : 0;
    if (round == 0 && personality(ADDR_NO_RANDOMIZE) < 0) return 77;
    if (round * STEP > FARTHEST + 4 * STEP) return 0;
    long padding = 0;
    for (int i = 2; i < argc; i++) padding += strlen(argv[i]);
    uintptr_t frame = (uintptr_t)__builtin_frame_address(0);
    padding = round == 0 ? 0 : (padding + frame - FARTHEST + round * STEP) % BORDER;
    for (int i = 0; i < PIECES; i++, padding -= PIECE)
        arguments[i + 2] = memset(pieces[i], 'x', padding < 0 ? 0 : padding < PIECE ? padding : PIECE);
    snprintf(wanted, sizeof wanted, "%02d", round + 1);
    return execv(argv[0], arguments);
}
