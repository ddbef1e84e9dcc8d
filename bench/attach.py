#!/usr/bin/env python3
"""What `attach` and a built-in allocator cost, and whether attaching does harm.

rounds      Attaches and detaches again and again, while one client loads the server and another verifies its replies.
            The pause is what `attach` prints. Memory is compared between the end of the first tenth and the end.
throughput  One server is bare, one is attached to, one has heaptrack attached, and one has been detached from. They
            take turns under load, a second each.
built-in    Two programs with jemalloc linked in, bare and under `run` by turns: a small web server, and rustc as it
            compiles a generated crate.

Throughput is the median of the turns' ratios to the bare program, with its 95% interval. Latency is the median turn's
99th percentile.
"""

import os
import re
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from common import (
    HERE,
    MIB,
    PYTHON,
    Broken,
    Command,
    build,
    family,
    heading,
    heapwarden,
    load,
    measure,
    names,
    parser,
    row,
    scratch_folder,
    started,
    watched,
)
from servers import Nginx, Redis, Server, WebServer
from turns import Served, compared, in_order, median_ratio


class OneWorker(Nginx):
    processes = "worker_processes 1;"


class Python(WebServer):
    executable = "python3"

    def command(self) -> Command:
        return ["env", "-u", "PYTHONMALLOC", PYTHON, HERE / "programs/threaded_server.py", str(self.port)]


class OnJemalloc(WebServer):
    executable = "page_server"

    def command(self) -> Command:
        jemalloc = "-Wl,--whole-archive,-l:libjemalloc_pic.a,--no-whole-archive,--no-as-needed,-lstdc++,-lm"
        return [build(self.executable, self.folder, jemalloc), str(self.port)]


SERVERS: dict[str, Callable[[Path], Server]] = {"redis": Redis, "nginx": OneWorker, "python": Python}


def worker(server: Server) -> int:
    server.verify()
    return family(server.pid)[-1]


def command(*words: object) -> str:
    done = subprocess.run([heapwarden(), *map(str, words)], capture_output=True, text=True, timeout=60, check=False)
    if done.returncode != 0 or "error[" in done.stdout:
        raise Broken(f"heapwarden {words[0]}: {done.stdout}{done.stderr}")
    return done.stderr


def holdings(pid: int) -> tuple[float, int]:
    """Resident MiB, and mappings."""
    resident = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")
    return resident / MIB, len(Path(f"/proc/{pid}/maps").read_text().splitlines())


def rounds(name: str, count: int, rest: float, scratch: Path) -> None:
    server, stop, pauses = SERVERS[name](scratch / name), threading.Event(), []

    def repeat(work: Callable[[], object]) -> int:
        times = 0
        while not stop.is_set():
            began = time.monotonic()
            work()
            times += 1
            stop.wait(rest * (time.monotonic() - began))
        return times

    with server.running([]), ThreadPoolExecutor() as pool:
        pid, early = worker(server), (0.0, 0)
        clients = [pool.submit(repeat, work) for work in (server.verify, lambda: server.load(1))]
        try:
            for number in range(count):
                said = re.search(r"pause of (\d+) ms", command("attach", pid, "--json", scratch / "report.json"))
                pauses.append(int(said[1]) if said else 0)
                time.sleep(0.05)
                command("detach", pid)
                early = holdings(pid) if number == count // 10 else early
                if any(client.done() for client in clients):
                    break
            late = holdings(pid)
        finally:
            stop.set()
        verified, _ = (client.result() for client in clients)
    pause = f"{pauses[0]}, {statistics.median(pauses):.0f}, {max(pauses)}"
    row(name, len(pauses), verified, pause, f"{early[0]:.1f} → {late[0]:.1f}", f"{early[1]} → {late[1]}")


@contextmanager
def heaptrack(pid: int, folder: Path) -> Iterator[None]:
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with started(["heaptrack", "-o", folder / "heaptrack.data", "-p", str(pid)], folder, **quiet):
        for _ in range(300):
            time.sleep(0.1)
            is_loaded = "libheaptrack" in Path(f"/proc/{pid}/maps").read_text()
            if is_loaded and "TracerPid:\t0" in Path(f"/proc/{pid}/status").read_text():
                break
        else:
            raise Broken("heaptrack did not attach")
        yield


@contextmanager
def allowed_to_crash(server: Server) -> Iterator[None]:
    """Runs a server without judging its end: a failed attach by heaptrack can kill it."""
    with ExitStack() as running:
        running.enter_context(server.running([]))
        yield
        with suppress(Broken):
            running.close()


def take_turns(name: str, servers: dict[str, Server], seconds: int) -> None:
    served: dict[str, list[Served]] = {way: [] for way in servers}
    for server in servers.values():
        server.load(1)
    began, turn = time.monotonic(), 0
    while time.monotonic() < began + seconds * len(servers):
        for way in in_order(list(servers), turn):
            served[way].append(servers[way].load(1))
        turn += 1
    for way, server in servers.items():
        server.verify()
        if way != "bare":
            row(name, way, turn, *compared(served[way], served["bare"]))


def throughput(name: str, wanted: list[str], seconds: int, scratch: Path) -> None:
    # The bare one's turn comes next to the one that matters most.
    ways = [way for way in ("heaptrack", "bare", "attached", "detached") if way in ("bare", "attached", *wanted)]
    servers: dict[str, Server] = {way: SERVERS[name](scratch / f"{name}-{way}") for way in ways}
    with ExitStack() as tracers, ExitStack() as running:
        for way, server in servers.items():
            running.enter_context(allowed_to_crash(server) if way == "heaptrack" else server.running([]))
            server.load(1)
        for way in {"attached", "detached"} & set(ways):
            command("attach", worker(servers[way]), "--json", servers[way].folder / "report.json")
        if detached := servers.get("detached"):
            detached.load(1)
            command("detach", worker(detached))
        if tracked := servers.get("heaptrack"):
            # The server's user writes to heaptrack's pipe.
            mask = os.umask(0)
            try:
                tracers.enter_context(heaptrack(worker(tracked), tracked.folder))
            except (Broken, FileNotFoundError):
                row(name, "heaptrack", 0, "did not attach", "")
                del servers["heaptrack"]
            os.umask(mask)
        take_turns(name, servers, seconds)
    load(servers["attached"].folder / "report.json")


def built_in_server(seconds: int, scratch: Path) -> None:
    servers: dict[str, Server] = {way: OnJemalloc(scratch / way) for way in ("bare", "run")}
    with servers["bare"].running([]), servers["run"].running(watched("--json", scratch / "server.json")):
        take_turns("page_server.c", servers, seconds)
    load(scratch / "server.json")


def built_in_rustc(seconds: int, scratch: Path) -> None:
    item = "#[derive(Clone, Debug, PartialEq, Hash)] pub struct S{0} {{ pub a: Vec<String>, pub b: Option<[u8; {0}]> }}"
    (scratch / "lib.rs").write_text("\n".join(map(item.format, range(400))))
    rustc = Path(subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()) / "bin/rustc"
    job: Command = [rustc, "--crate-type=lib", "-O", "-Ccodegen-units=1", "lib.rs"]
    prefixes = {"bare": [], "run": watched("--json", "report.json")}
    times: dict[str, list[float]] = {way: [] for way in prefixes}
    measure(job, scratch)
    while sum(times["bare"]) < seconds:
        for way in in_order(list(prefixes), len(times["bare"])):
            times[way].append(measure([*prefixes[way], *job], scratch).wall)
        load(scratch / "report.json")
    row("rustc", "run", len(times["run"]), median_ratio(times["bare"], times["run"]), "")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("what", choices=["rounds", "throughput", "built-in"])
    options.add_argument("--servers", type=names, default=list(SERVERS))
    options.add_argument("--rounds", type=int, default=1000)
    options.add_argument(
        "--rest", type=float, default=0, help="in rounds, clients rest this many times as long as they work"
    )
    options.add_argument("--seconds", type=int, default=120, help="of load for each way")
    options.add_argument("--beside", type=names, default=["heaptrack", "detached"], help="the ways besides `attach`")
    args = options.parse_args()
    speeds = "program", "way", "turns", "throughput over bare", "p99, ms (bare)"
    with scratch_folder() as scratch:
        if args.what == "rounds":
            heading("server", "rounds", "verified", "pause: first, median, most (ms)", "resident (MiB)", "mappings")
            for name in args.servers:
                rounds(name, args.rounds, args.rest, scratch)
        elif args.what == "throughput":
            heading(*speeds)
            for name in args.servers:
                throughput(name, args.beside, args.seconds, scratch)
        else:
            heading(*speeds)
            built_in_server(args.seconds, scratch)
            built_in_rustc(args.seconds, scratch)


if __name__ == "__main__":
    main()
