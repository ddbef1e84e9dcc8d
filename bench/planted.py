#!/usr/bin/env python3
"""Plants a leak that stays reachable in each of three servers, loads them lightly, and asks `heapwarden leaks`.

  nginx   a preloaded shim keeps a record for each request, and forgets to drop one in a hundred
  redis   keys that are written with SETRANGE and never read, beside hot keys written with SET
  python  a service that appends to a list for ever, beside a hot cache, with Python's default allocator

No flag is given. Each server also holds a far larger cache that is read all the time, and runs a second time without
the leak. The script fails unless the planted line ends up first with at most one other row, and nothing grows in the
second half of the run without it. With --peers, the leaking servers also run under jemalloc's profiler, heaptrack and,
if Python can import it, memray.
"""

import csv
import http.client
import os
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from common import (
    HERE,
    MIB,
    PYTHON,
    Command,
    Json,
    build,
    heading,
    heapwarden,
    load,
    measure,
    parser,
    prefix,
    preloaded,
    row,
    scratch_folder,
)
from servers import HOST, Nginx, Redis, WebServer, expect

HOT_SIZE, HOT_BLOCKS = 3300, 2000
ASK_EVERY = 5
SERVICE = HERE / "programs/service.py"


def paced(seconds: int, a_second: int, turn: Callable[[], None]) -> None:
    begun = time.monotonic()
    for number in range(1, seconds * a_second + 1):
        turn()
        time.sleep(max(0, begun + number / a_second - time.monotonic()))


def browse(server: WebServer, seconds: int, a_second: int) -> None:
    with closing(http.client.HTTPConnection(HOST, server.port, timeout=30)) as link:

        def fetch() -> None:
            link.request("GET", "/page100")
            with link.getresponse() as reply:
                expect((reply.status, bool(reply.read())), (200, True))

        paced(seconds, a_second, fetch)


class PlantedNginx(Nginx):
    guilty = "remember_request"
    processes = "master_process off;"
    leaks = True

    @contextmanager
    def running(self, prefix: Command) -> Iterator[None]:
        sizes = f"-DHOT_SIZE={HOT_SIZE}", f"-DHOT_BLOCKS={HOT_BLOCKS}"
        shim = build("request_shim", self.folder, "-shared", "-fPIC", *sizes, *([] if self.leaks else ["-DFIXED"]))
        # jeprof names only the frames of a file that is called so.
        shim = shim.rename(shim.with_suffix(".so"))
        words = [f"{word} {shim}" if str(word).startswith("LD_PRELOAD=") else word for word in prefix]
        with super().running(["env", f"LD_PRELOAD={shim}", *words]):
            yield

    def light_load(self, seconds: int) -> None:
        browse(self, seconds, 400)


class PlantedRedis(Redis):
    guilty = "setrangeCommand"
    leaks = True
    turns = 0

    def light_load(self, seconds: int) -> None:
        hot, value = [b"hot%d" % number for number in range(HOT_BLOCKS)], b"h" * HOT_SIZE
        if self.turns == 0:
            self.ask([[b"SET", key, value] for key in hot])

        def turn() -> None:
            self.turns += 1
            expect(self.ask([[b"GET", key] for key in hot[self.turns % 10 :: 10]]), [value] * (HOT_BLOCKS // 10))
            self.ask([[b"SETRANGE", b"cold%d" % (self.turns if self.leaks else 0), b"0", b"c" * 600]])

        paced(seconds, 10, turn)


class PlantedPython(WebServer):
    guilty = f"service.py:{1 + SERVICE.read_text().split('history.append')[0].count(chr(10))}"
    executable = "python3"
    stop_signal = signal.SIGINT
    leaks = True
    wrapper: Command = ()

    def command(self) -> Command:
        arguments = self.port, HOT_SIZE, HOT_BLOCKS, int(self.leaks)
        return [PYTHON, *self.wrapper, SERVICE, *map(str, arguments)]

    @contextmanager
    def running(self, prefix: Command) -> Iterator[None]:
        with super().running(["env", "-u", "PYTHONMALLOC", *prefix]):
            yield

    def light_load(self, seconds: int) -> None:
        browse(self, seconds, 100)


Planted = PlantedNginx | PlantedRedis | PlantedPython
SERVERS: dict[str, type[Planted]] = {"nginx": PlantedNginx, "redis": PlantedRedis, "python": PlantedPython}


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def described(growth: Json) -> str:
    frames = growth["stacks"].get("allocated", [])
    return " ".join(f"{frame.get('function')} {frame.get('file')}:{frame.get('line')};" for frame in frames)


def answers(server: Planted, seconds: int) -> tuple[list[tuple[float, list[Json]]], float]:
    """What `leaks` said was growing, and when; and the server's share of a core."""
    said, snapshot = [], server.folder / "snapshot.json"
    with server.running(prefix("run")), ThreadPoolExecutor() as pool:
        begun, spent = time.monotonic(), cpu_seconds(server.pid)
        loading = pool.submit(server.light_load, seconds + 1)
        for due in range(ASK_EVERY, seconds + 1, ASK_EVERY):
            time.sleep(max(0, begun + due - time.monotonic()))
            measure([heapwarden(), "leaks", str(server.pid), "--json", snapshot], server.folder, timeout=60)
            said.append((time.monotonic() - begun, load(snapshot).get("growth", [])))
        loading.result()
        return said, (cpu_seconds(server.pid) - spent) / (time.monotonic() - begun)


def watch(leaky: Planted, fixed: Planted, seconds: int) -> tuple[bool, list[object]]:
    fixed.leaks = False
    with ThreadPoolExecutor() as pool:
        (said, share), (said_of_fixed, _) = pool.map(answers, [leaky, fixed], [seconds] * 2)
    is_first = [bool(growth) and leaky.guilty in described(growth[0]) for _, growth in said]
    since = next((f"{when:.0f}" for index, (when, _) in enumerate(said) if all(is_first[index:])), "never")
    others = [growth for growth in said[-1][1] if leaky.guilty not in described(growth)]
    false = max((growth for when, growth in said_of_fixed if when >= seconds / 2), key=len)
    for growth in others + false:
        print(f"not planted: {growth['bytes_per_second']:.0f} B/s, {described(growth)[:300]}", file=sys.stderr)
    rows = len(said[-1][1]) - is_first[-1]
    return is_first[-1] and rows <= 1 and not false, [f"{share:.1%}", since, rows, len(false)]


def rank(guilty: str, sizes: Counter[str]) -> str:
    ranked = [stack for stack, size in sizes.most_common() if size > 0]
    found = next((number for number, stack in enumerate(ranked, 1) if guilty in stack), None)
    return f"{found} of {len(ranked):,}" if found else "absent"


def native_site(server: Planted) -> str:
    """A tool that has no script lines can do no better than the interpreter's function."""
    return "PyByteArray_Resize" if isinstance(server, PlantedPython) else server.guilty


def collapsed(text: str) -> Counter[str]:
    sizes: Counter[str] = Counter()
    for stack, size in re.findall(r"^(.*) (-?\d+)$", text, re.MULTILINE):
        sizes[stack] += int(size)
    return sizes


def jemalloc_says(server: Planted, seconds: int, sampling: str = "") -> str:
    """Its rank in the difference between a dump after a quarter of the time and one at the end."""
    dumper = build("dump_shim", server.folder, "-shared", "-fPIC", f"-DDUMP_EVERY={max(1, seconds // 4)}")
    env, jemalloc, conf = preloaded("libjemalloc.so.2", f"MALLOC_CONF=prof:true,prof_prefix:heap{sampling}")
    with server.running([env, f"{jemalloc} {dumper}", conf]):
        program = os.readlink(f"/proc/{server.pid}/exe")
        server.light_load(seconds + 1)
    dumps = sorted(server.folder.glob("heap.*.heap"), key=lambda dump: dump.stat().st_mtime)
    text = measure(["jeprof", "--collapsed", f"--base={dumps[0]}", program, dumps[-1]], server.folder).output
    return rank(native_site(server), collapsed(text.decode(errors="replace")))


def fine_jemalloc_says(server: Planted, seconds: int) -> str:
    return jemalloc_says(server, seconds, ",lg_prof_sample:12")


def heaptrack_says(server: Planted, seconds: int) -> str:
    with server.running(prefix("heaptrack")):
        server.light_load(seconds)
    data, stacks = next(server.folder.glob("heaptrack.data*")), server.folder / "stacks"
    measure(["heaptrack_print", "-f", data, "--flamegraph-cost-type", "peak", "-F", stacks], server.folder)
    found = rank(native_site(server), collapsed(stacks.read_text(errors="replace")))
    return f"{found}; trace of {data.stat().st_size / MIB:.1f} MiB"


def memray_says(server: Planted, seconds: int) -> str:
    if not isinstance(server, PlantedPython):
        return "Python only"
    if subprocess.run([PYTHON, "-c", "import memray"], capture_output=True, check=False).returncode != 0:
        return "not installed"
    data, table = server.folder / "memray.bin", server.folder / "memray.csv"
    server.wrapper = ["-m", "memray", "run", "-o", data]
    with server.running([]):
        server.light_load(seconds)
    measure([PYTHON, "-m", "memray", "transform", "csv", "-o", table, data], server.folder)
    sizes: Counter[str] = Counter()
    for entry in csv.DictReader(table.read_text().splitlines()):
        sizes[entry["stack_trace"].replace(";", ":")] += int(entry["size"])
    return f"{rank(server.guilty, sizes)}; trace of {data.stat().st_size / MIB:.1f} MiB"


PEERS: dict[str, Callable[[Planted, int], str]] = {
    "jemalloc, two dumps": jemalloc_says,
    "the same with lg_prof_sample:12": fine_jemalloc_says,
    "heaptrack's peak": heaptrack_says,
    "memray's peak": memray_says,
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seconds", type=int, default=60, help="of load on each server")
    options.add_argument("--peers", action="store_true")
    options.add_argument("servers", nargs="*", default=list(SERVERS), help=", ".join(SERVERS))
    args = options.parse_args()
    if set(args.servers) - set(SERVERS) or args.seconds < ASK_EVERY:
        options.error(f"choose at least {ASK_EVERY} seconds, and servers among {', '.join(SERVERS)}")
    # Clients in one interpreter would hold each other up, and the load would be uneven.
    with scratch_folder() as scratch, ProcessPoolExecutor(len(SERVERS) * len(PEERS)) as pool:

        def fresh(name: str, run: object) -> Planted:
            return SERVERS[name](Path(scratch, f"{name}-{run}"))

        heading("server", "load", "first from second", "other rows", "rows without the leak")
        runs = [pool.submit(watch, fresh(name, "leaky"), fresh(name, "fixed"), args.seconds) for name in args.servers]
        for name, run in zip(args.servers, runs, strict=True):
            row(name, *run.result()[1])
        if args.peers:
            print()
            heading("rank of the planted site", *PEERS)
            asked = {
                name: [pool.submit(says, fresh(name, says.__name__), args.seconds) for says in PEERS.values()]
                for name in args.servers
            }
            for name, cells in asked.items():
                row(name, *(cell.result() for cell in cells))
    sys.exit(not all(run.result()[0] for run in runs))


if __name__ == "__main__":
    main()
