#!/usr/bin/env python3
"""Runs Debian's own programs bare and under each tool, in turn, and prints the cost as ratios.

    compare.py run mimalloc lsan scudo heaptrack
    compare.py -n 1 guard-all check efence memcheck
    compare.py 'heapwarden run -q --frames 16 --'

A tool is one of the names above, `lean`, or the words to put before the command.
A cell is wall time / CPU time / peak memory over the bare run: medians of the pairs. Beside a slow tool the bare run
is repeated for an eighth of the tool's time, and averaged.
The geomean leaves out a program that fails; then the exit status is 1.
"""

import json
import random
import statistics
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from common import HERE, PYTHON, Broken, heading, measure, names, parser, prefix, row, scratch_folder

WORKLOADS = HERE / "workloads"
# The allocator was tuned on these, so they have a mean of their own.
TUNED = ["python", "lua", "perl", "sqlite", "jq", "xmllint", "cc1plus", "xz"]
COPY_ROWS = "JSON.stringify(JSON.parse(fs.readFileSync('rows.json', 'utf8')))"
BUILT = ["blocks", "fragment", "misread", "pauses", "threads"]
TESTED = ["difflib", "statistics", "pickletools", "fractions"]
STANDARD_LIBRARY = subprocess.check_output(
    [PYTHON, "-c", "import os; print(os.path.dirname(os.__file__))"], text=True
).strip()


def workloads(scratch: Path) -> dict[str, list[str]]:
    """Writes the inputs into `scratch`, where the commands must run."""
    rng = random.Random(1)
    rows = [{"id": i, "kind": rng.randrange(500), "name": f"n{rng.randrange(10**6)}"} for i in range(100_000)]
    (scratch / "rows.json").write_text(json.dumps(rows))
    items = "".join(f'<row id="{r["id"]}" kind="{r["kind"]}"><name>{r["name"]}</name></row>' for r in rows)
    (scratch / "rows.xml").write_text(f"<rows>{items * 2}</rows>")
    for name, gap in (("before", 7), ("after", 11)):
        (scratch / name).write_text("".join(f"{json.dumps(r)}\n" for index, r in enumerate(rows) if index % gap))
    cc1plus = subprocess.check_output(["g++", "-print-prog-name=cc1plus"], text=True).strip()
    subprocess.check_call(["g++", "-E", WORKLOADS / "templates.cpp", "-o", scratch / "templates.ii"])
    return {
        "python": [PYTHON, f"{WORKLOADS}/objects.py"],
        "lua": ["lua5.4", f"{WORKLOADS}/trees.lua"],
        "perl": ["perl", f"{WORKLOADS}/hashes.pl"],
        "sqlite": ["sqlite3", ":memory:", f".read '{WORKLOADS}/tables.sql'"],
        "jq": ["jq", 'group_by(.kind) | map(map(.name) | join(",") | length) | add', "rows.json"],
        "xmllint": ["xmllint", "--xpath", "count(//row[@kind < 100]/name)", "rows.xml"],
        "cc1plus": [cc1plus, "-quiet", "-O2", "-fpreprocessed", "templates.ii", "-o", "-"],
        "xz": ["xz", "-T2", "-3", "--block-size=1MiB", "-c", "rows.xml"],
        "python-pools": ["env", "-u", "PYTHONMALLOC", PYTHON, f"{WORKLOADS}/objects.py"],
        "ruby": ["ruby", f"{WORKLOADS}/records.rb"],
        "php": ["env", "USE_ZEND_ALLOC=0", "php", "-d", "memory_limit=-1", f"{WORKLOADS}/records.php"],
        "gawk": ["gawk", "-f", f"{WORKLOADS}/words.awk", "rows.xml"],
        "node": ["node", "-e", f"for (let i = 0; i < 8; i++) console.log({COPY_ROWS}.length)"],
        "git": ["sh", "-c", "git diff --no-index --word-diff before after | wc"],
        "build": ["make", "-Bs", "-j2", f"VPATH={HERE}/programs", "CFLAGS=-O2 -pthread", *BUILT],
        "tests": [PYTHON, "-m", "doctest", *(f"{STANDARD_LIBRARY}/{module}.py" for module in TESTED)],
        "processes": ["bash", f"{WORKLOADS}/processes.sh"],
    }


def ratios(tool: str, command: list[str], runs: int, scratch: Path, timeout: float = 900) -> list[float] | None:
    pairs = []
    try:
        for _ in range(runs):
            bare = measure(command, scratch)
            cost = measure(prefix(tool) + command, scratch, timeout)
            if bare.output not in cost.output:
                raise Broken(f"output differs under {tool}: {command[0]}")
            # A long run averages the machine's slow spells out, and one short run beside it would not.
            bares = [bare]
            while sum(each.wall for each in bares) < cost.wall / 8:
                bares.append(measure(command, scratch))
            wall, cpu = (statistics.mean(column) for column in zip(*((each.wall, each.cpu) for each in bares)))
            pairs.append([cost.wall / wall, cost.cpu / cpu, cost.peak_bytes / bare.peak_bytes])
    except Broken as why:
        print(why, file=sys.stderr)
        return None
    return [statistics.median(column) for column in zip(*pairs)]


def geomean(cells: Iterable[list[float] | None]) -> list[float]:
    return [statistics.geometric_mean(column) for column in zip(*filter(None, cells))]


def cell(values: list[float] | None) -> str:
    return " / ".join(f"{value:.2f}" for value in values) if values else "fails"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=5)
    options.add_argument("--only", type=names, metavar="PROGRAM,...")
    options.add_argument("--timeout", type=float, default=300, help="seconds after which a run has failed")
    options.add_argument("tools", nargs="*", default=["run", "mimalloc", "lsan", "scudo", "heaptrack"])
    args = options.parse_args()
    with scratch_folder() as scratch:
        commands = workloads(scratch)
        if unknown := set(args.only or []) - set(commands):
            options.error(f"no program {', '.join(unknown)}; there are {', '.join(commands)}")
        heading("program", *args.tools)
        rows = {}
        for name in args.only or commands:
            measure(commands[name], scratch)
            rows[name] = [ratios(tool, commands[name], args.runs, scratch, args.timeout) for tool in args.tools]
            row(name, *map(cell, rows[name]))
    for title, is_tuned in (("geomean, tuned", True), ("geomean, others", False)):
        if chosen := [cells for name, cells in rows.items() if (name in TUNED) == is_tuned]:
            row(title, *(cell(geomean(cells)) for cells in zip(*chosen)))
    sys.exit(0 if all(map(all, rows.values())) else 1)


if __name__ == "__main__":
    main()
