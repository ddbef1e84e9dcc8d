#!/usr/bin/env python3
"""`heapwarden check` beyond compare.py: its start-up, its scaling to two threads, and injected bugs.

start     `python3 -c pass`, beside Memcheck: median wall time.
threads   the same allocations on one thread and on two: median wall time.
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
    program = build("threads", scratch)
    heading("tool", "one thread, s", "two threads, s", "speed-up")
    for tool, blocks in (("glibc", "20000000"), ("check", "5000000")):
        one, two = (seconds([*prefix(tool), program, "kept", count, blocks], runs, scratch) for count in "12")
        row(tool, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")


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
