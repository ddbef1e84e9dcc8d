#!/usr/bin/env python3
"""Leaked bytes and blocks, direct and indirect together, beside Memcheck's on the same commands.

Memcheck's "possibly lost" blocks have only pointers into their middle; heapwarden counts those as reachable.
--ujson installs ujson 5.10.0 from PyPI into a scratch folder, and adds its leak on integers that are too long.
The exit status is 1 if any row differs.
"""

import re
import subprocess
import sys
from pathlib import Path

from common import HERE, PYTHON, findings, heading, load, measure, names, parser, row, scratch_folder, watched

SOURCE = str(HERE / "programs/threads.c")
UJSON = "import sys; sys.path.insert(0, 'wheel'); import ujson\nfor _ in range(2000): ujson.loads('1' + '0' * 40)"
COMMANDS = {
    "git": ["git", "hash-object", SOURCE],
    "gcc": ["gcc", "-O1", "-c", SOURCE, "-o", "threads.o"],
    "make": ["make", "-n", "-f", "/dev/null", "--eval", "all: ; @true"],
    "bash": ["bash", "-c", 'for i in {1..200}; do words[i]="x$i"; done; echo "${#words[@]}"'],
    "tar": ["tar", "-C", str(HERE), "-cf", "programs.tar", "programs"],
    "gzip": ["gzip", "-c", SOURCE],
    "sort": ["sort", SOURCE],
    "python": [PYTHON, "-c", "import json; print(len(json.dumps(list(range(1000)))))"],
    "perl": ["perl", "-e", 'my %h = map { $_ => "v$_" } 1 .. 1000; print scalar keys %h'],
    "sqlite": ["sqlite3", ":memory:", "create table t(a); insert into t values (1), (2); select sum(a) from t"],
    "jq": ["jq", "-n", "[range(1000) | tostring] | length"],
}


def ours(command: list[str], scratch: Path) -> tuple[int, int]:
    report = scratch / "report.json"
    measure(watched("--json", report) + command, scratch)
    leaks = findings(load(report), "leak")
    return sum(leak["bytes"] for leak in leaks), sum(leak["count"] for leak in leaks)


def memchecks(command: list[str], scratch: Path) -> tuple[tuple[int, int], tuple[int, int]]:
    """The bytes and blocks that are lost, and those that are possibly lost."""
    valgrind = ["valgrind", "--trace-children=yes", "--undef-value-errors=no"]
    text = measure(valgrind + command, scratch).errors.decode(errors="replace").replace(",", "")

    def total(kinds: str) -> tuple[int, int]:
        lines = re.findall(rf"(?:{kinds}) lost: (\d+) bytes in (\d+) blocks", text)
        return sum(int(line[0]) for line in lines), sum(int(line[1]) for line in lines)

    return total("definitely|indirectly"), total("possibly")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", type=names, metavar="PROGRAM,...")
    options.add_argument("--ujson", action="store_true")
    args = options.parse_args()
    if unknown := set(args.only or []) - set(COMMANDS):
        options.error(f"no program {', '.join(unknown)}; there are {', '.join(COMMANDS)}")
    commands = {name: COMMANDS[name] for name in args.only or COMMANDS}
    differs = False
    with scratch_folder() as scratch:
        if args.ujson:
            install = [sys.executable, "-m", "pip", "install", "-q", "--only-binary=:all:", "--target", "wheel"]
            version = subprocess.check_output([PYTHON, "-V"], text=True).split()[1]
            subprocess.check_call([*install, "--python-version", version, "ujson==5.10.0"], cwd=scratch)
            commands["ujson"] = [PYTHON, "-c", UJSON]
        heading("program", "heapwarden", "Memcheck", "Memcheck, possibly lost", "same")
        for name, command in commands.items():
            found, (lost, possibly) = ours(command, scratch), memchecks(command, scratch)
            differs |= found != lost
            cells = (f"{size:,} bytes in {count:,}" for size, count in (found, lost, possibly))
            row(name, *cells, "yes" if found == lost else "no")
    sys.exit(differs)


if __name__ == "__main__":
    main()
