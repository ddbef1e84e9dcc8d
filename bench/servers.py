"""Debian's servers, set up in a scratch folder to listen on loopback only, and clients that verify their replies."""

import csv
import ftplib
import grp
import http.client
import io
import os
import pwd
import random
import re
import signal
import socket
import statistics
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path

from common import Broken, Command, family, measure, started
from turns import Served, percentile_99

HOST = "127.0.0.1"
PAGES = {f"page{size}": random.Random(size).randbytes(size) for size in (100, 4000, 70_000)}


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def expect(got: object, wanted: object) -> None:
    if got != wanted:
        raise Broken(f"wrong reply: {str(got)[:80]} in place of {str(wanted)[:80]}")


class Server(ABC):
    executable: str
    stop_signal = signal.SIGTERM

    def __init__(self, folder: Path) -> None:
        # Started by root, the servers go on as another user, who must reach the pages.
        (folder / "pages").mkdir(parents=True)
        for each in (folder.parent, folder, folder / "pages"):
            each.chmod(0o755)
        for name, content in PAGES.items():
            (folder / "pages" / name).write_bytes(content)
        self.folder, self.port = folder, free_port()
        self.outermost = self.pid = 0

    @abstractmethod
    def command(self) -> Command: ...

    @abstractmethod
    def verify(self) -> None:
        """Raises unless a few requests get exactly the right replies."""

    @abstractmethod
    def load(self, seconds: int) -> Served:
        """Serves as many requests as it can, for about that long."""

    def reload(self) -> None:
        """Has the server read its configuration again, where that replaces processes."""

    def configuration(self, text: str) -> Path:
        path = self.folder / "server.conf"
        path.write_text(text)
        return path

    @contextmanager
    def running(self, prefix: Command) -> Iterator[None]:
        log = self.folder / "log"
        streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT}
        with log.open("wb") as out, started([*prefix, *self.command()], self.folder, stdout=out, **streams) as process:
            for _ in range(600):
                with suppress(OSError), socket.create_connection((HOST, self.port)):
                    break
                if process.poll() is not None:
                    raise Broken(f"{self.executable} did not start:\n{log.read_text(errors='replace')[-800:]}")
                time.sleep(0.05)
            self.outermost = process.pid
            self.pid = next(pid for pid in family(process.pid) if self.is_server(pid))
            yield
            os.kill(self.pid, self.stop_signal)
            if process.wait(timeout=120) not in (0, -self.stop_signal):
                raise Broken(f"{self.executable}: exit {process.returncode}\n{log.read_text(errors='replace')[-800:]}")

    def is_server(self, pid: int) -> bool:
        with suppress(OSError):
            return Path(f"/proc/{pid}/comm").read_text().startswith(self.executable)
        return False


class Redis(Server):
    executable = "redis-server"

    def command(self) -> Command:
        return [self.executable, "--bind", HOST, "--port", str(self.port), "--save", "", "--dir", self.folder]

    def ask(self, commands: list[list[bytes]]) -> list[bytes]:
        request = b"".join(
            b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
            for words in commands
        )
        replies = []
        with socket.create_connection((HOST, self.port), timeout=30) as link, link.makefile("rb") as stream:
            link.sendall(request)
            for _ in commands:
                line = stream.readline().rstrip()
                replies.append(stream.read(int(line[1:]) + 2)[:-2] if re.fullmatch(rb"\$\d+", line) else line)
        return replies

    def verify(self) -> None:
        for name, content in PAGES.items():
            key = name.encode()
            replies = self.ask([[b"SET", key, content], [b"APPEND", key, b"!"], [b"GET", key], [b"DEL", key]])
            expect(replies, [b"+OK", b":%d" % (len(content) + 1), content + b"!", b":1"])

    def load(self, seconds: int) -> Served:
        """The latency is the mean over the kinds of command."""
        tests, each = ["set", "get", "lpush", "lpop", "hset"], 20_000
        client = ["redis-benchmark", "-h", HOST, "-p", str(self.port), "--csv", "-c", "16", "-P", "4", "-d", "100"]
        results: list[dict[str, str]] = []
        spent = 0.0
        while spent < seconds:
            run = measure([*client, "-r", "5000", "-n", str(each), "-t", ",".join(tests)], self.folder)
            results += csv.DictReader(run.output.decode().splitlines())
            spent += run.wall
        return Served(each * len(results) / spent, statistics.mean(float(test["p99_latency_ms"]) for test in results))


class WebServer(Server):
    def get(self, path: str) -> bytes:
        with closing(http.client.HTTPConnection(HOST, self.port, timeout=30)) as link:
            link.request("GET", path)
            return link.getresponse().read()

    def verify(self) -> None:
        for name, content in PAGES.items():
            expect(self.get(f"/{name}"), content)

    def load(self, seconds: int) -> Served:
        client = ["wrk", "-t1", "-c16", "--latency", "--timeout", "30s", f"-d{seconds}s"]
        text = measure([*client, f"http://{HOST}:{self.port}/page4000"], self.folder).output.decode()
        figures = re.search(r" 99%\s+([\d.]+)(us|ms|s).*Requests/sec:\s*([\d.]+)", text, re.DOTALL)
        if figures is None or "Non-2xx" in text or "Socket errors" in text:
            raise Broken(f"{self.executable} failed requests:\n{text}")
        return Served(float(figures[3]), float(figures[1]) * {"us": 0.001, "ms": 1, "s": 1000}[figures[2]])


class Nginx(WebServer):
    executable = "nginx"
    stop_signal = signal.SIGQUIT
    processes = "worker_processes 2;"

    def command(self) -> Command:
        temporary = "".join(f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        text = f"""daemon off; {self.processes} pid nginx.pid; error_log stderr; events {{}}
            http {{ access_log off; {temporary} server {{ listen {HOST}:{self.port}; root pages; }} }}"""
        return [self.executable, "-e", "stderr", "-p", self.folder, "-c", self.configuration(text)]

    def reload(self) -> None:
        old = set(family(self.pid)[1:])
        os.kill(self.pid, signal.SIGHUP)
        for _ in range(600):
            time.sleep(0.05)
            if not old & set(family(self.pid)):
                return
        raise Broken("nginx kept its old workers")


class Squid(WebServer):
    """A caching proxy in front of a bare nginx, and of nothing else."""

    executable = "squid"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.origin = Nginx(folder / "origin")

    def command(self) -> Command:
        text = f"""
            http_port {HOST}:{self.port} accel defaultsite={HOST}
            cache_peer {HOST} parent {self.origin.port} 0 no-query no-digest no-netdb-exchange originserver
            never_direct allow all
            http_access allow all
            visible_hostname localhost
            dns_nameservers {HOST}
            udp_incoming_address {HOST}
            pinger_enable off
            pid_filename none
            access_log none
            cache_log /dev/null
            cache_mem 8 MB
            shutdown_lifetime 0 seconds
        """
        return [self.executable, "-N", "-d1", "-n", f"bench{self.port}", "-f", self.configuration(text)]

    @contextmanager
    def running(self, prefix: Command) -> Iterator[None]:
        with self.origin.running([]), super().running(prefix):
            yield


class Proftpd(Server):
    """Forks for each session."""

    executable = "proftpd"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.password = os.urandom(8).hex()

    def command(self) -> Command:
        user = pwd.getpwuid(os.getuid()) if os.getuid() else pwd.getpwnam("nobody")
        hashed = subprocess.check_output(["perl", "-e", "print crypt shift, '$5$rounds=1000$salt'", self.password])
        users = self.folder / "users"
        users.touch(0o600)
        users.write_text(f"bench:{hashed.decode()}:{user.pw_uid}:{user.pw_gid}::{self.folder}/pages:/bin/sh\n")
        text = f"""
            DefaultAddress {HOST}
            Port {self.port}
            SocketBindTight on
            UseIPv6 off
            UseReverseDNS off
            User {user.pw_name}
            Group {grp.getgrgid(user.pw_gid).gr_name}
            AuthOrder mod_auth_file.c
            AuthUserFile {users}
            PidFile {self.folder}/proftpd.pid
            ScoreboardFile {self.folder}/scoreboard
            WtmpLog off
            TransferLog none
            DelayEngine off
            ControlsEngine off
        """
        return [self.executable, "-n", "-q", "-S", HOST, "-c", self.configuration(text)]

    def verify(self) -> None:
        with ftplib.FTP(timeout=30) as session:
            session.connect(HOST, self.port)
            session.login("bench", self.password)
            expect(sorted(session.nlst()), sorted(PAGES))
            for name, content in [*PAGES.items()] * 10:
                received = io.BytesIO()
                session.retrbinary(f"RETR {name}", received.write)
                expect(received.getvalue(), content)

    def load(self, seconds: int) -> Served:
        times = [time.perf_counter()]
        while times[-1] < times[0] + seconds:
            self.verify()
            times.append(time.perf_counter())
        sessions = [end - start for start, end in pairwise(times)]
        return Served(len(sessions) / sum(sessions), 1000 * percentile_99(sessions))
