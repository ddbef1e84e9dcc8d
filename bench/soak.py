#!/usr/bin/env python3
"""Real servers under `heapwarden run`, serving clients on loopback.

    soak.py                            ten minutes of load each, in turns with a bare twin
    soak.py --seconds 2 --no-bare      the short form

It fails on a wrong reply, an unwatched process, or any finding but leaks and stale memory, which are counted: these
servers do lose blocks. From a minute on it also fails if memory grows by over 10% and 2 MiB from the second quarter of
the run to the last. Throughput is the median ratio of the turns, with its 95% interval, and latency is the median turn's
99th percentile. proftpd's requests are sessions of 30 downloads.
"""

import statistics
import sys
import time
from contextlib import ExitStack
from itertools import count, takewhile
from pathlib import Path

from common import (
    MIB,
    Broken,
    findings,
    functions,
    heading,
    load,
    parser,
    proportional_bytes,
    row,
    scratch_folder,
    watched,
)
from servers import Nginx, Proftpd, Redis, Server, Squid
from turns import Served, compared, in_order

SERVERS: dict[str, type[Server]] = {"redis": Redis, "nginx": Nginx, "squid": Squid, "proftpd": Proftpd}
TURNS_BETWEEN_RELOADS = 10


def soak(name: str, seconds: int, with_bare: bool, scratch: Path) -> None:
    report = scratch / f"{name}.json"
    server = SERVERS[name](scratch / name)
    twin = SERVERS[name](scratch / f"bare-{name}") if with_bare else None
    turn = 1 if seconds < 60 else 3
    served: dict[Server, list[Served]] = {each: [] for each in (server, twin) if each}
    memory = []
    with ExitStack() as stack:
        stack.enter_context(server.running(watched("--json", report)))
        if twin:
            stack.enter_context(twin.running([]))
        end = time.monotonic() + seconds * (2 if twin else 1)
        for number in takewhile(lambda number: number < 2 or time.monotonic() < end, count()):
            if number % TURNS_BETWEEN_RELOADS == 1:
                for each in served:
                    each.reload()
            for each in in_order(list(served), number):
                served[each].append(each.load(turn))
            server.verify()
            memory.append(proportional_bytes(server.outermost))

    result = load(report)
    quarter = max(1, len(memory) // 4)
    early, late = statistics.median(memory[quarter : 2 * quarter]), statistics.median(memory[-quarter:])
    errors = [finding for finding in result["findings"] if finding["kind"] not in ("leak", "stale")]
    row(
        name,
        f"{statistics.median(each.per_second for each in served[server]):,.0f}",
        *(compared(served[server], served[twin]) if twin else ("", "")),
        f"{early / MIB:.1f} to {late / MIB:.1f}",
        len(errors),
        *(f"{sum(finding['bytes'] for finding in findings(result, kind)):,}" for kind in ("leak", "stale")),
    )
    if errors:
        raise Broken("; ".join(f"{error['kind']} in {functions(error, 'at') or functions(error)}" for error in errors))
    if reasons := {process.get("reason") for process in result["processes"] if not process["watched"]}:
        raise Broken(f"not watched: {reasons}")
    if seconds >= 60 and late > max(1.1 * early, early + 2 * MIB):
        raise Broken("memory grew")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seconds", type=int, default=600, help="of load on each watched server")
    options.add_argument("--no-bare", action="store_true", help="skip the comparison, and so half the time")
    options.add_argument("servers", nargs="*", default=list(SERVERS), help=", ".join(SERVERS))
    args = options.parse_args()
    if unknown := set(args.servers) - set(SERVERS):
        options.error(f"no server {', '.join(unknown)}; there are {', '.join(SERVERS)}")
    speed = "requests a second", "over bare", "p99, ms (bare)"
    heading("server", *speed, "MiB, early to late", "errors", "leaked bytes", "stale bytes")
    failed = False
    for name in args.servers:
        with scratch_folder() as scratch:
            try:
                soak(name, args.seconds, not args.no_bare, scratch)
            except Broken as why:
                print(f"{name}: {why}", file=sys.stderr)
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
