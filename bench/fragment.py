#!/usr/bin/env python3
"""Fills the heap, frees most blocks at random, works on for a while, then reads every survivor.

Memory is the proportional set size, the monitor's included. The last figure is taken after every survivor was read and
verified, so pages that were merely unmapped for a while do not count as given back.
"""

from common import MIB, build, heading, memory_when_ready, parser, prefix, row, scratch_folder


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--blocks", type=int, default=1_000_000)
    options.add_argument("--size", type=int, default=240)
    options.add_argument("--keep-one-in", type=int, default=10)
    options.add_argument("--seconds", type=int, default=10, help="CPU time between the frees and the last look")
    options.add_argument("tools", nargs="*", default=["glibc", "mimalloc", "run", "merge-pages"])
    args = options.parse_args()
    with scratch_folder() as scratch:
        program = build("fragment", scratch)
        command = [str(word) for word in (program, args.blocks, args.size, args.keep_one_in, args.seconds)]
        heading("tool", "MiB when full", "after the frees", "at the end", "given back since full")
        for tool in args.tools:
            sizes = memory_when_ready(prefix(tool) + command, scratch)
            row(tool, *(f"{size / MIB:.0f}" for size in sizes), f"{1 - sizes[-1] / sizes[0]:.0%}")


if __name__ == "__main__":
    main()
