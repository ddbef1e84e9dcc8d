#!/usr/bin/env python3
"""`heapwarden check` beyond compare.py: its start-up, its scaling to two threads, and injected bugs.

start     `python3 -c pass`, beside Memcheck: median wall time.
threads   the same work on one thread and on two: medians of the pairs.
inject    each kind of injected bug in the workloads of compare.py, summed over the seeds.
"""

import statistics
from pathlib import Path

from common import PYTHON, Command, build, heading, load, measure, names, parser, prefix, row, scratch_folder, watched
from compare import workloads


def seconds(command: Command, runs: int, scratch: Path) -> float:
    return statistics.median(measure(command, scratch).wall for _ in range(runs))


def start(runs: int, scratch: Path) -> None:
    heading("tool", "`python3 -c pass`, ms")
    for tool in ("glibc", "check", "memcheck"):
        row(tool, f"{1000 * seconds([*prefix(tool), PYTHON, '-c', 'pass'], runs, scratch):.0f}")


def threads(runs: int, scratch: Path) -> None:
    allocating = build("threads", scratch)
    workloads(scratch)
    jobs: dict[str, list[Command]] = {
        "allocating": [[allocating, "kept", count, "20000000"] for count in "12"],
        "xz": [["xz", f"-T{count}", "-3", "--block-size=256KiB", "-c", "rows.xml"] for count in "12"],
    }
    heading("work", "tool", "one thread, s", "two threads, s", "speed-up")
    for name, commands in jobs.items():
        for tool in ("glibc", "check"):
            # In pairs, so that a busy spell of the machine falls on both.
            pairs = [[measure([*prefix(tool), *command], scratch).wall for command in commands] for _ in range(runs)]
            columns = zip(*([one, two, one / two] for one, two in pairs), strict=True)
            row(name, tool, *(f"{statistics.median(column):.2f}" for column in columns))


def inject(programs: list[str], seeds: int, scratch: Path) -> None:
    counters = ("injected", "reached", "detected")
    commands, report = workloads(scratch), scratch / "report.json"
    heading("bug", "program", *counters)
    for bug in ("short-alloc", "early-free", "skip-init"):
        for name in programs:
            figures = []
            for seed in range(seeds):
                flags = ("--inject", bug, "--seed", str(seed), "--json", report)
                measure([*watched(*flags, mode="check"), *commands[name]], scratch)
                figures.append(load(report).get("check", {}))
            row(bug, name, *(sum(each.get(counter, 0) for each in figures) for counter in counters))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=5)
    options.add_argument("--seeds", type=int, default=1)
    options.add_argument("--only", type=names, default=["python", "perl", "sqlite", "xmllint"], metavar="A,B")
    options.add_argument("part", choices=["start", "threads", "inject"])
    args = options.parse_args()
    with scratch_folder() as scratch:
        if args.part == "inject":
            inject(args.only, args.seeds, scratch)
        else:
            {"start": start, "threads": threads}[args.part](args.runs, scratch)


if __name__ == "__main__":
    main()
