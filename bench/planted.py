#!/usr/bin/env python3
"""Plants a leak that stays reachable in each of three servers, loads them, and asks `heapwarden leaks` every turn.

  nginx   a preloaded shim keeps a record for each request, and forgets to drop one in a hundred
  redis   keys that are written with SETRANGE and never read, beside hot keys written with SET
  python  a service that appends to a list for ever, beside a hot cache

Each also holds a larger cache that is read all the time; the run fails if that is ever called stale, or if the guilty
site does not end up first. "Other stale groups" are reported groups that were not planted, such as start-up data.
With --peers, the same load runs under heaptrack and LeakSanitizer.
"""

import re
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import (
    HERE,
    PYTHON,
    Command,
    Json,
    build,
    findings,
    functions,
    heading,
    heapwarden,
    load,
    measure,
    parser,
    prefix,
    row,
    scratch_folder,
    watched,
)
from servers import Nginx, Redis, WebServer, expect

# Blocks of the hot caches are told by their size, which nothing else in these servers has.
HOT_SIZE, HOT_BLOCKS = 3300, 2000


class LeakyNginx(Nginx):
    guilty = "remember_request"
    processes = "master_process off;"

    @contextmanager
    def running(self, prefix: Command) -> Iterator[None]:
        sizes = f"-DHOT_SIZE={HOT_SIZE}", f"-DHOT_BLOCKS={HOT_BLOCKS}"
        shim = build("request_shim", self.folder, "-shared", "-fPIC", *sizes)
        words = [f"{word} {shim}" if str(word).startswith("LD_PRELOAD=") else word for word in prefix]
        with super().running(["env", f"LD_PRELOAD={shim}", *words]):
            yield


class LeakyRedis(Redis):
    guilty = "setrangeCommand"
    written = 0

    def load(self, seconds: int) -> float:
        hot, value = [b"hot%d" % number for number in range(HOT_BLOCKS)], b"h" * HOT_SIZE
        if self.written == 0:
            self.ask([[b"SET", key, value] for key in hot])
        begun, before = time.monotonic(), self.written
        while time.monotonic() < begun + seconds:
            expect(self.ask([[b"GET", key] for key in hot]), [value] * HOT_BLOCKS)
            self.ask([[b"SETRANGE", b"cold%d" % (self.written + number), b"0", b"c" * 600] for number in range(5)])
            self.written += 5
        return (self.written - before) / 5 * (HOT_BLOCKS + 5) / seconds


class LeakyPython(WebServer):
    guilty = "PyByteArray_Resize"
    executable = "python3"
    stop_signal = signal.SIGINT

    def command(self) -> Command:
        return [PYTHON, HERE / "programs/service.py", str(self.port), str(HOT_SIZE), str(HOT_BLOCKS)]


Leaky = LeakyNginx | LeakyRedis | LeakyPython
SERVERS: dict[str, type[Leaky]] = {"nginx": LeakyNginx, "redis": LeakyRedis, "python": LeakyPython}


def is_hot(finding: Json) -> bool:
    size, uneven = divmod(finding["bytes"], max(1, finding["count"]))
    return bool(HOT_SIZE <= size < HOT_SIZE + 100 and not uneven)


def watch(name: str, server: Leaky, seconds: int, stale_after: str) -> bool:
    snapshot = server.folder / "snapshot.json"
    detected, hot_called_stale = None, False
    with server.running(watched("--stale-after", stale_after)):
        begun = time.monotonic()
        for _ in range(seconds):
            server.load(1)
            measure([heapwarden(), "leaks", str(server.pid), "--json", snapshot], server.folder, timeout=60)
            report = load(snapshot)
            stale = findings(report, "stale")
            guilty = [server.guilty in functions(finding) for finding in stale]
            for finding in filter(is_hot, stale):
                hot_called_stale = True
                print(f"{name}: {finding['count']} hot blocks called stale, from {functions(finding)}", file=sys.stderr)
            if any(guilty) and detected is None:
                detected = f"{time.monotonic() - begun:.1f}"
    rank = guilty.index(True) + 1 if any(guilty) else None
    aging = report.get("aging", {})
    suspects = aging.get("suspects", "unknown"), aging.get("cleared", "unknown")
    row(name, detected or "never", rank or "none", *suspects, guilty.count(False), "yes" if hot_called_stale else "no")
    return rank == 1 and not hot_called_stale


def heaptrack_says(server: Leaky, seconds: int) -> str:
    with server.running(prefix("heaptrack")):
        server.load(seconds)
    data = next(server.folder.glob("heaptrack.data*"))
    ranks = []
    for cost in ("leaked", "peak"):
        stacks = server.folder / f"{cost}.stacks"
        measure(["heaptrack_print", "-f", data, "--flamegraph-cost-type", cost, "-F", stacks], server.folder)
        sizes: dict[str, int] = {}
        for stack, size in re.findall(r"^(.*) (\d+)$", stacks.read_text(errors="replace"), re.MULTILINE):
            sizes[stack] = sizes.get(stack, 0) + int(size)
        ranked = sorted(filter(sizes.get, sizes), key=lambda stack: -sizes[stack])
        rank = next((number for number, stack in enumerate(ranked, 1) if server.guilty in stack), None)
        ranks.append(f"{cost}: " + (f"rank {rank} of {len(ranked)}" if rank else "absent"))
    return "; ".join(ranks)


def lsan_says(server: Leaky, seconds: int) -> str:
    with server.running(prefix("lsan")):
        server.load(seconds)
    text = (server.folder / "log").read_text(errors="replace")
    if "LeakSanitizer has encountered a fatal error" in text:
        return "could not scan"
    leaks = re.split(r"^(?:Direct|Indirect) leak", text, flags=re.MULTILINE)[1:]
    return f"{len(leaks)} leaks, {sum(server.guilty in leak for leak in leaks)} of them the planted one"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seconds", type=int, default=30, help="of load on each server")
    options.add_argument("--stale-after", default="3s")
    options.add_argument("--peers", action="store_true")
    options.add_argument("servers", nargs="*", default=list(SERVERS), help=", ".join(SERVERS))
    args = options.parse_args()
    if set(args.servers) - set(SERVERS) or args.seconds < 1:
        options.error(f"choose at least one second, and servers among {', '.join(SERVERS)}")
    with scratch_folder() as scratch:

        def fresh(name: str, tool: str) -> Leaky:
            return SERVERS[name](Path(scratch, f"{name}-{tool}"))

        heading("server", "seconds to detect", "rank", "suspects", "cleared", "other stale groups", "hot called stale")
        passed = [watch(name, fresh(name, "run"), args.seconds, args.stale_after) for name in args.servers]
        if args.peers:
            print()
            heading("server", "the guilty site in heaptrack", "LeakSanitizer")
            for name in args.servers:
                heaptrack = heaptrack_says(fresh(name, "heaptrack"), args.seconds)
                row(name, heaptrack, lsan_says(fresh(name, "lsan"), args.seconds))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
