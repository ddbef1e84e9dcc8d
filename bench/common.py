"""What the benchmarks share: the tools to compare, measuring a command, and printing tables."""

import argparse
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MIB = 1 << 20
ENVIRONMENT = {**os.environ, "PYTHONMALLOC": "malloc", "PATH": os.environ["PATH"] + ":/usr/sbin"}
PYTHON = "/usr/bin/python3"

Command = Sequence[str | Path]
Json = dict[str, Any]


class Broken(Exception):
    """A program failed, or behaved otherwise than it does bare."""


def parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def names(text: str) -> list[str]:
    return text.split(",")


def heapwarden() -> str:
    """$HEAPWARDEN, or else this checkout's release build, or else the installed one."""
    built = HERE.parent / "target/release/heapwarden"
    found = shutil.which(os.environ.get("HEAPWARDEN") or (str(built) if built.exists() else "heapwarden"))
    if found is None:
        sys.exit("heapwarden not found: run `cargo build --release`, or set HEAPWARDEN to the executable")
    return os.path.abspath(found)


def watched(*flags: str | Path, mode: str = "run") -> list[str]:
    return [heapwarden(), mode, "-q", *map(str, flags), "--"]


def preloaded(library: str, *variables: str) -> list[str]:
    for folder in ("/usr/lib/x86_64-linux-gnu", "/usr/lib64", "/usr/lib"):
        if found := sorted(Path(folder).glob(library)):
            return ["env", f"LD_PRELOAD={found[-1]}", *variables]
    sys.exit(f"{library} is not installed; bench/README.md lists the packages")


def prefix(tool: str) -> list[str]:
    """The words that go before a command to run it under a named tool. Any other text is taken as those words."""
    scudo = "llvm-*/lib/clang/*/lib/linux/libclang_rt.scudo_standalone-x86_64.so"
    known: dict[str, Callable[[], list[str]]] = {
        "glibc": list,
        "run": watched,
        "lean": lambda: watched("--lean"),
        "merge-pages": lambda: watched("--merge-pages"),
        "guard-all": lambda: watched("--guard", "all"),
        "check": lambda: watched(mode="check"),
        "jemalloc-prof": lambda: preloaded("libjemalloc.so.2", "MALLOC_CONF=prof:true"),
        "mimalloc": lambda: preloaded("libmimalloc.so.2"),
        "lsan": lambda: preloaded("liblsan.so.0", "LSAN_OPTIONS=exitcode=0"),
        "scudo": lambda: preloaded(scudo),
        "efence": lambda: preloaded("libefence.so.0", "EF_ALLOW_MALLOC_0=1", "EF_ALIGNMENT=16", "EF_DISABLE_BANNER=1"),
        "heaptrack": lambda: ["heaptrack", "-o", "heaptrack.data"],
        "memcheck": lambda: ["valgrind", "-q"],
    }
    return known[tool]() if tool in known else shlex.split(tool)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="heapwarden-bench-") as folder:
        yield Path(folder)


def build(name: str, scratch: Path, *flags: str) -> Path:
    """Compiles programs/NAME.c."""
    program = scratch / name
    source = HERE / "programs" / f"{name}.c"
    subprocess.check_call(["gcc", "-O2", "-g", "-fno-builtin", "-pthread", *flags, source, "-o", program])
    return program


@contextmanager
def started(command: Command, scratch: Path, **streams: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs a command in a process group of its own, of which nothing outlives the `with`."""
    with subprocess.Popen(command, cwd=scratch, env=ENVIRONMENT, start_new_session=True, **streams) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@dataclass
class Measurement:
    output: bytes
    errors: bytes
    wall: float
    cpu: float
    peak_bytes: float


def measure(command: Command, scratch: Path, timeout: float = 900) -> Measurement:
    """CPU time counts every process that the command waits for; peak memory is the largest one's."""
    usage = scratch / "usage"
    timed: Command = ["/usr/bin/time", "-o", usage, "-f", "%U %S %M", *command]
    shown = shlex.join(map(str, command))
    begun = time.perf_counter()
    with started(timed, scratch, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            raise Broken(f"no end in {timeout:.0f} s: {shown}") from None
        wall = time.perf_counter() - begun
    if process.returncode != 0:
        raise Broken(f"exit {process.returncode}: {shown}\n{errors[-400:].decode(errors='replace')}")
    user, system, peak = map(float, usage.read_text().split())
    return Measurement(output, errors, wall, user + system, peak * 1024)


def load(report: Path) -> Json:
    """Reads a report, and refuses one from a program that was not watched: its figures would mean nothing."""
    data: Json = json.loads(report.read_text())
    if not any(process["watched"] for process in data.get("processes", [])):
        raise Broken(f"{report.name}: no process was watched")
    return data


def findings(report: Json, kind: str) -> list[Json]:
    return [finding for finding in report["findings"] if finding["kind"] == kind]


def functions(finding: Json, stack: str = "allocated") -> list[str]:
    return [frame.get("function") or "?" for frame in finding["stacks"].get(stack, [])]


def family(pid: int) -> list[int]:
    """A process and its descendants, parents first."""
    found = [pid]
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            found += [each for child in children.read_text().split() for each in family(int(child))]
    return found


def proportional_bytes(pid: int) -> int:
    """The proportional set size of a process and its descendants: a page counts once, however often it is mapped."""
    total = 0
    for each in family(pid):
        with suppress(OSError):
            lines = Path(f"/proc/{each}/smaps_rollup").read_text().splitlines()
            total += sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("Pss:"))
    return total


def memory_when_ready(command: Command, scratch: Path) -> list[int]:
    """For a program that prints a line and waits for one at each stage: its memory at each, its monitor's included."""
    sizes = []
    with started(command, scratch, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        assert process.stdin and process.stdout
        for _ in process.stdout:
            sizes.append(proportional_bytes(process.pid))
            process.stdin.write(b"\n")
        if process.wait() != 0:
            raise Broken(f"exit {process.returncode}: {shlex.join(map(str, command))}")
    return sizes


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: object) -> None:
    row(*cells)
    print("|" + "---|" * len(cells), flush=True)
