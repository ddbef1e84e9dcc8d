#!/usr/bin/env python3
"""What `attach` and a built-in allocator cost, and whether attaching does harm.

rounds      Attaches and detaches again and again, while one client loads the server and another verifies its replies.
            The pause is what `attach` prints. Memory is compared between the end of the first tenth and the end.
throughput  One server is bare, one is attached to, one has heaptrack attached, and one has been detached from. They
            take turns under load, a slice each, and the rates are given as parts of the bare one's.
built-in    rustc, which has jemalloc linked in, compiles a generated crate bare and under `run` by turns.
"""

import os
import re
import shutil
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from common import (
    HERE,
    MIB,
    PYTHON,
    Broken,
    Command,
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

SLICE_SECONDS = 3


class OneWorker(Nginx):
    processes = "worker_processes 1;"


class Python(WebServer):
    executable = "python3"

    def command(self) -> Command:
        return ["env", "-u", "PYTHONMALLOC", PYTHON, HERE / "programs/threaded_server.py", str(self.port)]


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


def rounds(name: str, count: int, scratch: Path) -> None:
    server, stop, pauses = SERVERS[name](scratch / name), threading.Event(), []

    def repeat(work: Callable[[], object]) -> int:
        times = 0
        while not stop.is_set():
            work()
            times += 1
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


def throughput(name: str, seconds: int, scratch: Path) -> None:
    ways = ["bare", "attached", "detached", *(["heaptrack"] if shutil.which("heaptrack") else [])]
    servers = {way: SERVERS[name](scratch / f"{name}-{way}") for way in ways}
    with ExitStack() as tracers, ExitStack() as running:
        for server in servers.values():
            running.enter_context(server.running([]))
            server.load(1)
        for way in ("attached", "detached"):
            command("attach", worker(servers[way]), "--json", servers[way].folder / "report.json")
        servers["detached"].load(1)
        command("detach", worker(servers["detached"]))
        if tracked := servers.get("heaptrack"):
            # The server's user writes to heaptrack's pipe.
            mask = os.umask(0)
            try:
                tracers.enter_context(heaptrack(worker(tracked), tracked.folder))
            except Broken:
                del servers["heaptrack"]
            os.umask(mask)
        rates = dict.fromkeys(ways, 0.0)
        for _ in range(max(1, seconds // SLICE_SECONDS)):
            for way, server in servers.items():
                rates[way] += server.load(SLICE_SECONDS)
    load(servers["attached"].folder / "report.json")
    row(name, *(f"{rates[way] / rates['bare']:.2f}" if way in servers else "did not attach" for way in ways[1:]))


def built_in(seconds: int, scratch: Path) -> None:
    item = "#[derive(Clone, Debug, PartialEq, Hash)] pub struct S{0} {{ pub a: Vec<String>, pub b: Option<[u8; {0}]> }}"
    (scratch / "lib.rs").write_text("\n".join(map(item.format, range(400))))
    rustc = Path(subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()) / "bin/rustc"
    job: Command = [rustc, "--crate-type=lib", "-O", "-Ccodegen-units=1", "lib.rs"]
    bare = under_run = 0.0
    while bare < seconds:
        bare += measure(job, scratch).wall
        under_run += measure([*watched("--json", "report.json"), *job], scratch).wall
        load(scratch / "report.json")
    row("rustc", f"{bare / under_run:.2f}")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("what", choices=["rounds", "throughput", "built-in"])
    options.add_argument("--servers", type=names, default=list(SERVERS))
    options.add_argument("--rounds", type=int, default=1000)
    options.add_argument("--seconds", type=int, default=120, help="of load for each way")
    args = options.parse_args()
    with scratch_folder() as scratch:
        if args.what == "rounds":
            heading("server", "rounds", "verified", "pause: first, median, most (ms)", "resident (MiB)", "mappings")
            for name in args.servers:
                rounds(name, args.rounds, scratch)
        elif args.what == "throughput":
            heading("server", "attached", "detached", "heaptrack")
            for name in args.servers:
                throughput(name, args.seconds, scratch)
        else:
            heading("program", "under `run`")
            built_in(args.seconds, scratch)


if __name__ == "__main__":
    main()
