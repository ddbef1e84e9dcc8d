#!/usr/bin/env python3
"""Builds a list of millions of 24-byte blocks and exits with it reachable, so that an exit scan must walk it all.

Growth is linear if the cost per block stays the same. 100 million blocks need about 5 GiB.
"""

from common import MIB, build, heading, measure, names, parser, prefix, row, scratch_folder


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--millions", type=names, default=["10", "100"], metavar="N,...")
    options.add_argument("tools", nargs="*", default=["glibc", "run", "mimalloc"])
    args = options.parse_args()
    with scratch_folder() as scratch:
        program = build("blocks", scratch)
        heading("tool", "million blocks", "seconds", "ns a block", "peak MiB", "bytes a block")
        for tool in args.tools:
            for millions in args.millions:
                count = int(float(millions) * 1e6)
                cost = measure([*prefix(tool), program, str(count), "24"], scratch)
                time = f"{cost.wall:.2f}", f"{cost.wall / count * 1e9:.0f}"
                row(tool, millions, *time, f"{cost.peak_bytes / MIB:.0f}", f"{cost.peak_bytes / count:.1f}")


if __name__ == "__main__":
    main()
