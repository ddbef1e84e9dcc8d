#!/usr/bin/env python3
"""Repeats the ablations of the HeapMon and Pesticide papers on real programs, and rewrites docs/model-results.md.

Each program runs once under `heapwarden model` for all the ablations. Three also time each design alone.
"""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

from common import HERE, Broken, Json, load, measure, parser, scratch_folder, watched
from compare import workloads
from plots import Bar, chart

DOCS = HERE.parent / "docs"
SLOWDOWN, MISSES = "estimated_slowdown_percent", "range_cache_miss_percent"


@dataclass
class Row:
    label: str
    variant: str
    statistic: str
    published: float | None = None


ONE_THREAD = "threads=1,lock=basic,range-cache=0,merging=off"
TABLES = {
    "heapmon-filtering": [
        Row("heap accesses filtered", "filter=on", "filtered_percent", 95),
        Row("in L1", "filter=on", "l1_filtered_percent"),
        Row("in L2", "filter=on", "l2_filtered_percent"),
        Row("in the victim filter cache", "filter=on", "vfc_filtered_percent"),
        Row("helper utilisation", "filter=on", "utilization_percent", 13),
        Row("time stalled on a full queue", "filter=on", "queue_stalled_percent", 2.1),
    ],
    "heapmon-slowdown": [
        Row("no filter bits", "filter=off", SLOWDOWN),
        Row("filter bits, untuned helper", "tuned-helper=off,vfc-size=0", SLOWDOWN, 80),
        Row("tuned helper", "vfc-size=0", SLOWDOWN, 12),
        Row("tuned, private L2", "vfc-size=0,private-l2=on", SLOWDOWN, 8),
        Row("tuned, victim filter cache (default)", "filter=on", SLOWDOWN, 3.5),
        Row("default with a 256 KiB L2", "l2-size=256K", SLOWDOWN, 5.8),
        Row("default in precise mode", "mode=precise", SLOWDOWN),
    ],
    "pesticide-slowdown": [
        Row("1 thread, no range cache", ONE_THREAD, SLOWDOWN, 414),
        Row("7 threads, basic lock", "threads=7,lock=basic,range-cache=0,merging=off", SLOWDOWN),
        Row("7 threads, reader-writer lock", "threads=7,lock=rw,range-cache=0,merging=off", SLOWDOWN),
        Row("7 threads, biased lock", "threads=7,range-cache=0,merging=off", SLOWDOWN, 157),
        Row("3 threads, 8 ranges", "range-cache=8,merging=off", SLOWDOWN),
        Row("3 threads, 256 ranges", "merging=off", SLOWDOWN),
        Row("3 threads, 256 ranges, merging (default)", "merging=on", SLOWDOWN, 24),
        Row("default with 7 threads", "threads=7", SLOWDOWN, 18),
        Row("default, no flush on free", "flush-on-free=off", SLOWDOWN),
    ],
    "pesticide-misses": [
        Row("1,024 ranges", "range-cache=1024,merging=off", MISSES, 62),
        Row("1,024 ranges, merging", "range-cache=1024", MISSES, 11),
        Row("1,024 ranges, no flush on free", "range-cache=1024,merging=off,flush-on-free=off", MISSES),
        Row("1,024 ranges, merging, no flush on free", "range-cache=1024,flush-on-free=off", MISSES),
    ],
}
TIMED = ["perl", "cc1plus", "lua"]
PLOTS = {
    "heapmon-slowdown": "HeapMon: estimated slowdown",
    "pesticide-slowdown": "Pesticide: estimated slowdown",
}


def programs(scratch: Path) -> dict[str, list[str]]:
    known = workloads(scratch)
    compressors = {name: [name, "-c", "rows.xml"] for name in ("gzip", "bzip2")}
    return compressors | {name: known[name] for name in ("perl", "cc1plus", "python", "lua", "sqlite", "xmllint")}


def model(command: list[str], flags: list[str], scratch: Path) -> Json:
    report = scratch / "report.json"
    measure(watched("--json", report, *flags, mode="model") + command, scratch)
    process: Json = load(report)["model"]["processes"][0]
    if not process["reached_limit"]:
        raise Broken(f"{command[0]} ended before the window did; lower --skip or --limit")
    return process


def statistic(process: Json, variant: str, key: str) -> float:
    return float(next(run for run in process["runs"] if ",".join(run["varied"]) == variant)["statistics"][key])


def markdown(rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(rows[0]) - 1), *lines[1:]])


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def ablations(results: dict[str, Json]) -> dict[str, str]:
    sections = {}
    for name, rows in TABLES.items():
        bars = [
            Bar(row.label, [statistic(each, row.variant, row.statistic) for each in results.values()], row.published)
            for row in rows
        ]
        cells = [[bar.label, *map(number, [*bar.values, bar.mean]), str(bar.published or "")] for bar in bars]
        sections[name] = markdown([["percent", *results, "mean", "published"], *cells])
        if name in PLOTS:
            (DOCS / f"{name}.svg").write_text(chart(PLOTS[name], bars))
    return sections


def character(results: dict[str, Json]) -> str:
    def line(label: str, part: str, whole: str, scale: int) -> list[str]:
        shares = (statistic(it, "merging=on", part) / statistic(it, "merging=on", whole) for it in results.values())
        return [label, *(number(scale * share) for share in shares)]

    heap = line("heap accesses per 100 instructions", "heap_accesses", "instructions", 100)
    return markdown([["", *results], heap, line("frees per million instructions", "frees", "instructions", 10**6)])


def speed(commands: dict[str, list[str]], window: list[str], scratch: Path) -> str:
    rows = [["million accesses a second", *commands]]
    for design in ("heapmon", "pesticide"):
        runs = (model(command, ["--design", design, *window], scratch) for command in commands.values())
        rows.append([design, *(f"{run['accesses'] / run['seconds'] / 1e6:.0f}" for run in runs)])
    return markdown(rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--skip", default="50M")
    options.add_argument("--limit", default="10M")
    options.add_argument("--only", choices=["ablations", "speed"], help="leave the other tables as they are")
    args = options.parse_args()
    window = ["--skip", args.skip, "--limit", args.limit]
    variants = sorted({f"--variant={row.variant}" for rows in TABLES.values() for row in rows})
    with scratch_folder() as scratch:
        commands, results, sections = programs(scratch), {}, {}
        if args.only != "speed":
            for name, command in commands.items():
                print(name, file=sys.stderr)
                results[name] = model(command, window + variants, scratch)
            with_heap = {name: it for name, it in results.items() if statistic(it, "merging=on", "heap_accesses")}
            sections = ablations(with_heap) | {"programs": character(results)}
        if args.only != "ablations":
            sections["speed"] = speed({name: commands[name] for name in TIMED}, window, scratch)
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    sections["window"] = f"Window: `{' '.join(window)}`. Machine: {len(processor)} cores of {processor[0]}."
    page = DOCS / "model-results.md"
    text = page.read_text()
    for name, content in sections.items():
        before, opening, rest = text.partition(f"<!-- {name} -->\n")
        text = f"{before}{opening}{content}\n{rest[rest.index('<!-- end -->') :]}"
    page.write_text(text)


if __name__ == "__main__":
    main()
