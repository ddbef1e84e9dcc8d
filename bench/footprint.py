#!/usr/bin/env python3
"""The memory that a live block costs beyond its own bytes: what --lean saves, and what a guard takes.

A cell is the growth of the proportional set size, the monitor's included, per block, less the block's size.
Page tables are not counted.
"""

from common import build, heading, memory_when_ready, names, parser, prefix, row, scratch_folder


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--blocks", type=int, default=2_000_000)
    options.add_argument("--guarded-blocks", type=int, default=20_000, help="for guard-all and efence")
    options.add_argument("--sizes", type=names, default=["15", "24", "64", "200"], metavar="BYTES,...")
    options.add_argument("tools", nargs="*", default=["glibc", "mimalloc", "run", "lean", "guard-all", "efence"])
    args = options.parse_args()
    with scratch_folder() as scratch:
        program = build("blocks", scratch)
        heading("block size", *args.tools)
        for size in args.sizes:
            cells = []
            for tool in args.tools:
                count = args.guarded_blocks if tool in ("guard-all", "efence") else args.blocks
                empty, full = memory_when_ready([*prefix(tool), program, str(count), size], scratch)
                cells.append(f"{(full - empty) / count - int(size):.2f}")
            row(size, *cells)


if __name__ == "__main__":
    main()
