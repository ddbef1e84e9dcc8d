#!/usr/bin/env python3
"""Time and peak memory of `heapwarden report` on a directory of reports.

Each has 20 leaks with stacks of 8 frames, drawn from 500 sites in 5 builds whose lines differ.
"""

import json
import random
from pathlib import Path

from common import MIB, Broken, heading, heapwarden, measure, parser, row, scratch_folder

SITES, BUILDS, LEAKS, FRAMES = 500, 5, 20, 8


def leak(site: int, build: int) -> str:
    frames = [
        {
            "function": f"service::handler_{site}_{depth}(Request const&)",
            "file": f"/srv/service/src/handler_{site}.cpp",
            "line": 100 * depth + 7 * build + 1,
            "module": "/srv/service/bin/service",
            "offset": 4096 * site + 64 * depth + build,
            "build_id": f"{build:040x}",
        }
        for depth in range(FRAMES)
    ]
    return json.dumps({"kind": "leak", "pid": 1, "count": 1, "bytes": 100, "stacks": {"allocated": frames}}, indent=2)


def write_reports(folder: Path, numbers: range) -> None:
    leaks = [[leak(site, build) for site in range(SITES)] for build in range(BUILDS)]
    for number in numbers:
        findings = ",".join(random.Random(number).sample(leaks[number % BUILDS], LEAKS))
        head = f'"format": 1, "host": "web{number}", "started": {number}, "processes": [{{"pid": 1, "watched": true}}]'
        (folder / f"{number}.json").write_text(f'{{{head}, "findings": [{findings}]}}')


def main() -> None:
    options = parser(__doc__)
    options.add_argument("counts", nargs="*", type=int, default=[1000, 10_000])
    args = options.parse_args()
    heading("reports", "input MiB", "seconds", "peak MiB")
    with scratch_folder() as scratch:
        folder, merged, written = scratch / "reports", scratch / "merged.json", 0
        folder.mkdir()
        for count in sorted(args.counts):
            write_reports(folder, range(written, count))
            written = count
            cost = measure([heapwarden(), "report", folder, "-o", merged], scratch)
            findings = json.loads(merged.read_text())["findings"]
            if len(findings) > SITES or sum(finding["count"] for finding in findings) != count * LEAKS:
                raise Broken("the merged report has the wrong totals")
            size = sum(file.stat().st_size for file in folder.iterdir())
            row(f"{count:,}", f"{size / MIB:.0f}", f"{cost.wall:.1f}", f"{cost.peak_bytes / MIB:.0f}")


if __name__ == "__main__":
    main()
