#!/usr/bin/env python3
"""The chance that default sampling catches a bad read, which leaves no damage behind and so needs a guard page.

The program allocates busily at other sites throughout. One site allocates a number of blocks, and each is misread once.
Every run has its own --seed. The chance per occurrence includes whatever guarding the first catch sets off.
"""

import shlex

from common import build, findings, heading, load, measure, names, parser, row, scratch_folder, watched

BUGS = {"use-after-free": "read after free", "overflow": "read 16 bytes past the end", "underflow": "read before"}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("-n", dest="runs", type=int, default=40)
    options.add_argument("--occurrences", type=names, default=["1", "100", "10000", "1000000"], metavar="N,...")
    options.add_argument("--flags", type=shlex.split, default=[], help="for heapwarden run, as --flags='...'")
    args = options.parse_args()
    with scratch_folder() as scratch:
        program, report = build("misread", scratch), scratch / "report.json"
        heading("bug", "occurrences in a run", "runs that caught it", "chance per occurrence")
        for kind, description in BUGS.items():
            for occurrences in args.occurrences:
                caught = []
                for seed in range(1, args.runs + 1):
                    flags = watched("--seed", str(seed), "--json", report, *args.flags)
                    measure([*flags, program, kind, occurrences], scratch)
                    caught.append(sum(finding["count"] for finding in findings(load(report), kind)))
                chance = 100 * sum(caught) / (args.runs * int(occurrences))
                row(description, occurrences, f"{sum(map(bool, caught))} of {args.runs}", f"{chance:.3g}%")


if __name__ == "__main__":
    main()
