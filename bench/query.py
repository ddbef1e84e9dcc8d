#!/usr/bin/env python3
"""Asks `heapwarden leaks` about a busy program with a heap of 1 GiB in 10 million blocks, 1,000 of them lost.

The pause is the longest gap between two turns of the program's loop, as the program itself measures it.
The first row is the same gap while nobody asks.
"""

import subprocess
import time
from contextlib import ExitStack

from common import (
    Broken,
    build,
    findings,
    heading,
    heapwarden,
    load,
    measure,
    parser,
    row,
    scratch_folder,
    started,
    watched,
)

LOST = 1000


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=3)
    options.add_argument("--blocks", type=int, default=10_000_000)
    options.add_argument("--size", type=int, default=108)
    options.add_argument("--busy", type=int, default=0, metavar="N", help="other processes that spin meanwhile")
    args = options.parse_args()
    with scratch_folder() as scratch, ExitStack() as others:
        for _ in range(args.busy):
            others.enter_context(started(["sh", "-c", "while :; do :; done"], scratch))
        command = [*watched(), *map(str, (build("pauses", scratch), args.blocks, args.size, LOST))]
        with started(command, scratch, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:

            def longest_pause() -> str:
                assert process.stdin and process.stdout
                process.stdin.write(b"\n")
                return f"{float(process.stdout.readline()):.1f}"

            assert process.stdout
            pid = str(int(process.stdout.readline()))
            heading("question", "answer, seconds", "longest pause, ms", f"lost blocks found, of {LOST}")
            time.sleep(2)
            row("none", "", longest_pause(), "")
            for number in range(1, args.runs + 1):
                snapshot = scratch / f"snapshot{number}.json"
                cost = measure([heapwarden(), "leaks", pid, "--json", snapshot], scratch, timeout=60)
                pause = longest_pause()
                found = sum(finding["count"] for finding in findings(load(snapshot), "leak"))
                row(number, f"{cost.wall:.2f}", pause, found)
                if not 0 < found <= LOST:
                    raise Broken("the answer is wrong")


if __name__ == "__main__":
    main()
