#!/usr/bin/env python3
"""What each tool adds to `true`, from start to exit."""

import statistics
import subprocess
import time

from common import heading, parser, prefix, row, scratch_folder


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=200)
    options.add_argument("tools", nargs="*", default=["run", "mimalloc", "lsan"])
    args = options.parse_args()
    commands = {tool: [*prefix(tool), "/bin/true"] for tool in ["glibc", *args.tools]}
    times: dict[str, list[float]] = {tool: [] for tool in commands}
    with scratch_folder() as scratch:
        for _ in range(args.runs):
            for tool, command in commands.items():
                begun = time.perf_counter()
                subprocess.run(command, cwd=scratch, check=True, capture_output=True)
                times[tool].append(1000 * (time.perf_counter() - begun))
    heading("tool", "median ms", "added ms")
    for tool, each in times.items():
        median = statistics.median(each)
        row(tool, f"{median:.2f}", f"{median - statistics.median(times['glibc']):.2f}")


if __name__ == "__main__":
    main()
