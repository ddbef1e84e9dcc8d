#!/usr/bin/env python3
"""Threads that allocate, and either free their own blocks or pass them to each other.

A cell is wall time / CPU time / peak memory over glibc's: medians of the pairs.
"""

import sys

from common import build, heading, names, parser, row, scratch_folder
from compare import cell, ratios


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=5)
    options.add_argument("--threads", type=names, default=["1", "2", "8"], metavar="N,...")
    options.add_argument("--blocks", type=int, default=20_000_000, help="allocations of all threads together")
    options.add_argument("tools", nargs="*", default=["run", "mimalloc"])
    args = options.parse_args()
    failed = False
    with scratch_folder() as scratch:
        program = build("threads", scratch)
        heading("blocks are", "threads", *args.tools)
        for pattern in ("kept", "passed"):
            for threads in args.threads:
                command = [str(program), pattern, threads, str(args.blocks)]
                cells = [ratios(tool, command, args.runs, scratch) for tool in args.tools]
                failed |= not all(cells)
                row(pattern, threads, *map(cell, cells))
    sys.exit(failed)


if __name__ == "__main__":
    main()
